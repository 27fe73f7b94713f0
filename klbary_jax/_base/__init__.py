"""Helpers that know no problem: inputs, pytrees, compiling, devices, algebra, statistics, results and archives."""

from . import archive, statistics
from .archive import schema
from .compiling import (
    cached_by_structure,
    compiled,
    compiled_for_once,
    compiled_over_paths,
    compiled_to_repeat,
    in_stages,
    is_staging,
    is_transforming,
    optimised,
    repeat,
    settings,
)
from .device_sizes import sizes
from .devices import floats_that_fit, on_cpu, preferring_host, require_memory, split_paths
from .frames import as_column, as_columns, as_pandas
from .functions import Function, as_function, call_checked, callers_level, explained, outer_variables
from .inputs import as_count, as_floats, as_key, require
from .labels import by_label, in_one_order, places_of, split_labels, vector_by_label
from .laws import MOST_ATOMS, Law, as_law, is_law, least_quantiles
from .linalg import PseudoInverse, at_least, cholesky, folded, picked, product, pseudo_inverse, solve
from .precision import require_present_precision
from .random import for_many_draws
from .results import (
    NAMES,
    RESULTS,
    AccuracyWarning,
    Interrupted,
    SolveError,
    Status,
    listed,
    notes_on,
    raise_on_failure,
)
from .statistics import certified_gap, effective_fraction, finite, mean_and_error, moments
from .text import escaped, format_estimate, format_table, html_table, pandas, plain
from .trees import concrete, detached, is_traced, on_host, replace
from .tridiagonals import tridiagonal, tridiagonal_solve
from .waiting import doing, is_watched

__all__ = [
    "AccuracyWarning",
    "Function",
    "Interrupted",
    "Law",
    "MOST_ATOMS",
    "NAMES",
    "PseudoInverse",
    "RESULTS",
    "SolveError",
    "Status",
    "archive",
    "as_column",
    "as_columns",
    "by_label",
    "in_one_order",
    "places_of",
    "split_labels",
    "vector_by_label",
    "as_pandas",
    "as_count",
    "at_least",
    "as_floats",
    "as_function",
    "as_key",
    "as_law",
    "is_law",
    "least_quantiles",
    "cached_by_structure",
    "call_checked",
    "callers_level",
    "certified_gap",
    "cholesky",
    "compiled",
    "compiled_for_once",
    "compiled_over_paths",
    "compiled_to_repeat",
    "concrete",
    "detached",
    "effective_fraction",
    "escaped",
    "explained",
    "finite",
    "floats_that_fit",
    "folded",
    "for_many_draws",
    "format_estimate",
    "format_table",
    "html_table",
    "in_stages",
    "is_staging",
    "is_traced",
    "listed",
    "mean_and_error",
    "moments",
    "notes_on",
    "optimised",
    "outer_variables",
    "pandas",
    "picked",
    "plain",
    "product",
    "pseudo_inverse",
    "raise_on_failure",
    "schema",
    "doing",
    "is_watched",
    "is_transforming",
    "on_cpu",
    "on_host",
    "preferring_host",
    "sizes",
    "tridiagonal",
    "tridiagonal_solve",
    "repeat",
    "replace",
    "require",
    "require_memory",
    "require_present_precision",
    "settings",
    "solve",
    "split_paths",
    "statistics",
]
