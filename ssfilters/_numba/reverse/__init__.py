"""Reverse-mode derivatives of compiled code, made from its optimised LLVM instructions."""
