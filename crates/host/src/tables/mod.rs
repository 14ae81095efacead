//! Files, folders and patterns as tables, on a local disk or in a store.
//!
//! A table's columns are fixed when it is opened. Each statement lists its files anew, and reads each by the names of
//! its columns.
//!
//! | Module | Decides |
//! |---|---|
//! | `location`, `lakehouse`, `selection` | Which files are data |
//! | `kind`, `format`, `json` | What a file is, and what reads it |
//! | `schema` | The table's columns |
//! | `open`, `external`, `memory` | A table from a path, or from `CREATE EXTERNAL TABLE` |
//! | `table`, `scan` | The plan that reads it |

mod external;
mod format;
mod json;
mod kind;
mod lakehouse;
mod location;
mod memory;
mod open;
mod scan;
mod schema;
mod selection;
mod table;

pub(crate) use external::ExternalTables;
pub(crate) use open::Paths;
pub use open::open_path;
