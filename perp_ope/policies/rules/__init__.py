"""Policies as files of rules, in which the first match wins."""

from perp_ope.policies.rules.compiling import PolicySet, compile_rules
from perp_ope.policies.rules.forbidden import compile_patterns
from perp_ope.policies.rules.frame import policy_frame
from perp_ope.policies.rules.reading import Rules, read_rules

__all__ = ["PolicySet", "Rules", "compile_patterns", "compile_rules", "policy_frame", "read_rules"]
