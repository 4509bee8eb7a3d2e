"""State-space filters that stay accurate when the model is wrong."""

from ssfilters import largescale, rules, testbeds
from ssfilters.api.results import FilterResults
from ssfilters.bayes.diagnosis import diagnose
from ssfilters.core.estimate import Estimate
from ssfilters.core.fixed import FilterError
from ssfilters.core.functions import SlowFunctionNotice
from ssfilters.counts.filter import Counts
from ssfilters.diagnostics.reduced import reduced_stability
from ssfilters.equations.model import Equations
from ssfilters.estimation.criteria import IdentificationError
from ssfilters.evaluation.backtest import backtest
from ssfilters.evaluation.comparison import compare
from ssfilters.evaluation.cramer_rao import cramer_rao_bound
from ssfilters.evaluation.effect import effect
from ssfilters.evaluation.evidence import marginal_likelihood
from ssfilters.evaluation.leave_future_out import leave_future_out
from ssfilters.evaluation.many import fit_many
from ssfilters.evaluation.nightly import Fleet
from ssfilters.evaluation.nixtla import to_nixtla
from ssfilters.evaluation.sensitivity import sensitivity
from ssfilters.evaluation.two_stage import two_stage_bias
from ssfilters.filters.adaptive import AdaptiveGain
from ssfilters.filters.bound_optimal import BoundOptimal
from ssfilters.filters.conditionally_optimal import ConditionallyOptimal
from ssfilters.filters.constant.filter import ConstantGain
from ssfilters.filters.gain_scaled import GainScaled
from ssfilters.filters.kalman import Kalman
from ssfilters.filters.lyapunov import LyapunovStable
from ssfilters.filters.particle import Particle
from ssfilters.filters.reduced_order import ReducedOrder
from ssfilters.filters.regularized import Regularized
from ssfilters.filters.suboptimal import Suboptimal
from ssfilters.fitting.parameters import Parameter
from ssfilters.forecasting.choice import auto
from ssfilters.forecasting.filter_bank import FilterBank
from ssfilters.gamma import Gamma
from ssfilters.io import datasets
from ssfilters.io.dates import DataNotice
from ssfilters.io.errors import ReadError
from ssfilters.io.tables import read_frame, read_series
from ssfilters.loading import load
from ssfilters.models.continuous import ContinuousModel
from ssfilters.models.diffusion.diffusion import Diffusion
from ssfilters.models.linear import LinearModel
from ssfilters.models.nonlinear import NonlinearModel, SigmaPoints
from ssfilters.models.simulated import SimulatedModel
from ssfilters.models.structural import StructuralModel
from ssfilters.robust.filter import Robust
from ssfilters.sensors.live import LateReadingError
from ssfilters.sensors.model import SensorModel
from ssfilters.sensors.motion import (
    constant_acceleration,
    constant_turn_rate,
    constant_velocity,
    coordinated_turn,
)
from ssfilters.sensors.sensor import Sensor, range_bearing
from ssfilters.switching.filter import Switching
from ssfilters.volatility.filter import StochasticVolatility

__version__ = "0.1.0"

__all__ = [
    "AdaptiveGain",
    "BoundOptimal",
    "ConditionallyOptimal",
    "ConstantGain",
    "ContinuousModel",
    "Counts",
    "DataNotice",
    "Diffusion",
    "Equations",
    "Estimate",
    "FilterBank",
    "FilterError",
    "FilterResults",
    "Fleet",
    "GainScaled",
    "Gamma",
    "IdentificationError",
    "Kalman",
    "LateReadingError",
    "LinearModel",
    "LyapunovStable",
    "NonlinearModel",
    "Parameter",
    "Particle",
    "ReadError",
    "ReducedOrder",
    "Regularized",
    "Robust",
    "Sensor",
    "SensorModel",
    "SigmaPoints",
    "SimulatedModel",
    "SlowFunctionNotice",
    "StochasticVolatility",
    "StructuralModel",
    "Suboptimal",
    "Switching",
    "auto",
    "backtest",
    "compare",
    "constant_acceleration",
    "constant_turn_rate",
    "constant_velocity",
    "coordinated_turn",
    "cramer_rao_bound",
    "datasets",
    "diagnose",
    "effect",
    "fit_many",
    "largescale",
    "leave_future_out",
    "load",
    "marginal_likelihood",
    "range_bearing",
    "read_frame",
    "read_series",
    "reduced_stability",
    "rules",
    "sensitivity",
    "testbeds",
    "to_nixtla",
    "two_stage_bias",
]
