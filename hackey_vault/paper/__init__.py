"""The schemes of Wei, Chen, Huang and Ong, "A secure solution on hierarchical access control".

For study only: most of them fall to the functions in `breaks`, and no vault can be made with
them. The names below, and those in `breaks.__all__`, are stable. See docs/scheme.md.
"""

from .akl_taylor import AklTaylor
from .earlier import JengWang, LinHsu, Wu
from .filter_scheme import Filter, FilterScheme
from .methods import Method1, Method2
from .scheme import Scheme
from .shifts import is_shiftable, shift
from .updates import delete_predecessor, delete_root, insert_predecessor, insert_root

__all__ = [
    "AklTaylor",
    "Filter",
    "FilterScheme",
    "JengWang",
    "LinHsu",
    "Method1",
    "Method2",
    "Scheme",
    "Wu",
    "delete_predecessor",
    "delete_root",
    "insert_predecessor",
    "insert_root",
    "is_shiftable",
    "shift",
]
