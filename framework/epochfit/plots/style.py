"""What the plots have in common."""

from types import MappingProxyType
from typing import Any

INK, ACCENT, WARNING = "#1f2937", "#2563a8", "#c2410c"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BAND_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
BAND_MARKERS = "osD^v"
# For any text that holds a user's words: neither mathtext nor TeX may read a band such as "$r_1".
PLAIN: MappingProxyType[str, Any] = MappingProxyType({"parse_math": False, "usetex": False})
