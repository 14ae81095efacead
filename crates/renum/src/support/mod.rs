//! Errors, memory, threads, integers, vector instructions and a radix sort. None of it knows of joins.

mod error;
mod memory;
mod radix;
mod simd;
mod word;
mod workers;

pub use error::{Error, Result};
pub(crate) use memory::address_of;
pub use memory::{Budget, Buffer, Lease, Unlimited};
pub(crate) use radix::{DIGIT_BITS, SLAB_ITEMS, Slab, Sorter, bucket_sizes, copy_bucket, sort_on_digit};
pub use simd::{Vectors, prefetch, vectorised};
pub(crate) use word::{Word, bits_below};
pub use workers::{Workers, lock};
