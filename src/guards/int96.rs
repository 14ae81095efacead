//! Spark's year 9999 is read as 1816.
//!
//! Spark and Hive write timestamps as INT96, which Arrow reads as nanoseconds. Those wrap around outside the years 1677
//! to 2262. A table's types are fixed when it is made, so this cannot be guarded for one that the host has made.

use datafusion::config::ConfigOptions;

/// Reads INT96 in microseconds, which are Spark's own unit. A unit that the user has set stays.
pub(super) fn read_as_microseconds(options: &mut ConfigOptions) {
    options.execution.parquet.coerce_int96.get_or_insert_with(|| "us".into());
}
