//! Turns every order and condition that involves `random()` into a request, so that DataFusion never sorts by
//! it or pushes it into an input.
//!
//! | Pattern | Becomes | Module |
//! |---|---|---|
//! | `ORDER BY random()` | A shuffle | `shuffles` |
//! | `ORDER BY` a selected `random()` | A shuffle whose arrival times give that column its values | `shuffles` |
//! | `row_number() OVER (ORDER BY random())` | A shuffle that is numbered as it streams | `row_numbers` |
//! | `WHERE random() < p` | A shuffle with a fraction | `fractions` |
//! | `WHERE random() < p * q` over a join | A request with a chance for each row | `fractions` |
//! | `LATERAL (... ORDER BY random() LIMIT k)`, or such a scalar subquery | A chain of picks, or a join with a stratum for each outer row | `picks` |
//! | `TABLESAMPLE` | A shuffle with a fraction or a limit | `tablesample` |
//! | `row_number() OVER (PARTITION BY g ORDER BY random()) <= k` | A request with strata | `strata` |
//! | `DISTINCT ON (g) ... ORDER BY g, random()`, `first_value(x ORDER BY random())` | A request with strata | `sort_keys` |
//! | `ORDER BY -ln(random()) / w` and the like | A request with weights | `weights` |
//! | Any other `random()` in a `WHERE` or an `ON` | A filter over a column of arrival times | `fractions` |
//! | Any other `random()` in an order | An order by a column of arrival times | `sort_keys` |
//! | `random()` in a select list, with a seed | A function of a column of arrival times | `select_lists` |
//! | A shuffle below a join or an aggregate | A shuffle where its order is used | `pull_up` |
//! | `random()` in a `DELETE` or an `UPDATE` | An expression that draws it once | `dml` |

pub(super) mod dml;
pub(super) mod fractions;
pub(super) mod picks;
pub(super) mod pull_up;
pub(super) mod row_numbers;
pub(super) mod select_lists;
pub(super) mod shuffles;
pub(super) mod sort_keys;
pub(super) mod strata;
pub(super) mod tablesample;
pub(super) mod weights;
