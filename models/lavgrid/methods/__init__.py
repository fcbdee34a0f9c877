"""Checks on the exact leverage analysis: its certificates, and other methods to compare with."""

from lavgrid.leverage.certificates import Certificate, check_certificate
from lavgrid.methods.comparison import compare_methods
from lavgrid.methods.dispatch import find_leverage
from lavgrid.methods.proof import Proof, prove
from lavgrid.methods.reports import Comparison, MethodReport

__all__ = [
    "Certificate",
    "Comparison",
    "MethodReport",
    "Proof",
    "check_certificate",
    "compare_methods",
    "find_leverage",
    "prove",
]
