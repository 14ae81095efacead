//! Late materialisation: gives drawn rows the columns that were left in their files.
//!
//! ```text
//!  drawn rows --collect--> a round --its addresses--> files --> the rows of each source --take--> batches
//! ```
//!
//! A round reads each page that it needs once, so one large round costs far less than many small ones.
//! But the reader waits for it, and may stop early. So `rounds` grow, and a `source` is loaded whole once
//! that is cheaper than further rounds. If it does not fit, a round's rows are `scatter`ed to disk, and come back
//! a slice at a time.

mod fetcher;
mod output;
mod rounds;
mod scatter;
mod source;

pub(crate) use fetcher::fetch_late;
