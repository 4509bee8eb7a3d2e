"""What the release's manual and docstrings show still exists, and takes the same calls. Nothing else must."""

import inspect
import json
from pathlib import Path

import pytest
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

import ssfilters as ssf

from .interface import EXAMPLES, LISTING, MODULES, PROGRAMS, arguments, commands, example, programs

RELEASE = json.loads(LISTING.read_text(encoding="utf-8"))
# The tests of the manual run the pages that have not changed since.
CURRENT = programs(Path(__file__).parents[2]).values()
REWRITTEN = {
    page: code for page, code in json.loads(PROGRAMS.read_text("utf-8")).items() if code not in CURRENT
}
# Each break of a signature, with the upgrade step that the changelog must give.
BREAKS = {"tune: criterion had the default ['squares'], and has [None]": 'Pass `criterion="squares"`'}
POSITIONAL, VARIADIC = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"), ("VAR_POSITIONAL", "VAR_KEYWORD")


def broken_calls(old, new):
    """Yield each way in which a call that the old arguments took fails, or means something else, now."""
    now = {name: (place, kind, default) for place, (name, kind, *default) in enumerate(new)}
    for place, (name, kind, *default) in enumerate(old):
        if kind in VARIADIC:
            continue
        if name not in now:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = now[name]
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD") or (kind in POSITIONAL and new_place != place):
            yield f"{name} was {kind} at {place}, and is {new_kind} at {new_place}"
        if default and (not new_default or default not in (new_default, ["<object>"])):
            yield f"{name} had the default {default}, and has {new_default}"
    known = {name for name, *_ in old}
    added = [(name, kind, default) for name, kind, *default in new if name not in known]
    # What *args or **kwargs took may now be spelt out, and may be required.
    open_ended = {kind for _, kind, *_ in old if kind in VARIADIC}
    for name, kind, default in added:
        if kind not in VARIADIC and not default and not open_ended:
            yield f"{name} is new and required"


def has_member(holder, name):
    """A member counts even where reading it says that it does not apply to this object."""
    return name in dir(holder) or hasattr(holder, name)


def faults(holder, members):
    for name, old in members.items():
        if not has_member(holder, name):
            yield f"{name} is gone"
        elif old is not None:
            yield from (f"{name}: {fault}" for fault in broken_calls(old, arguments(getattr(holder, name))))


@pytest.mark.parametrize("title", MODULES)
def test_a_module_keeps_its_names_and_their_calls(title):
    names = RELEASE[f"module {title}"]
    assert list(faults(MODULES[title], names)) == []
    assert set(names) <= set(MODULES[title].__all__)


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_object_keeps_its_members_and_their_calls(name):
    changes = (Path(__file__).parents[2] / "CHANGELOG.md").read_text("utf-8")
    declared = {fault for fault, step in BREAKS.items() if step in changes}
    assert set(faults(example(name), RELEASE[name])) <= declared


@pytest.mark.parametrize("page", REWRITTEN)
def test_a_program_of_the_releases_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(REWRITTEN[page], f"<{page}>", "exec"), {"__name__": "page"})


def test_errors_and_notices_are_caught_as_before():
    assert issubclass(ssf.FilterError, ValueError)
    assert issubclass(ssf.IdentificationError, ValueError)
    assert issubclass(ssf.DataNotice, UserWarning)
    assert issubclass(ssf.SlowFunctionNotice, UserWarning)
    assert issubclass(ssf.LateReadingError, ValueError)
    assert issubclass(ssf.ReadError, ValueError)


def test_filters_and_results_have_the_members_of_statsmodels_classes():
    assert isinstance(example("Kalman"), MLEModel)
    assert issubclass(ssf.FilterResults, MLEResults)
    assert isinstance(example("SuboptimalResults"), ssf.FilterResults)
    assert inspect.isfunction(ssf.largescale.Gain.parts)


@pytest.mark.parametrize("name", RELEASE["commands"])
def test_a_command_keeps_its_arguments_and_flags(name):
    old, new = RELEASE["commands"][name], commands()[name]
    assert new["arguments"][: len(old["arguments"])] == old["arguments"]
    assert set(new["required"]) <= set(old["required"])
    assert {flag: new["flags"].get(flag) for flag in old["flags"]} == old["flags"]


@pytest.mark.parametrize(
    ("changed", "holds"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, True),
        (lambda a, b=1, c=2: 0, True),
        (lambda a, d=3, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=5, *, c=2: 0, False),
        (lambda a, b=1, **options: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
)
def test_the_check_tells_a_wider_signature_from_a_broken_one(changed, holds):
    assert holds != any(broken_calls(arguments(lambda a, b=1, *, c=2: 0), arguments(changed)))
