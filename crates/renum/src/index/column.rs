//! Key columns, as integer codes.

use std::fmt::Debug;

use crate::Buffer;

/// The code of a key that matches nothing.
pub const NULL: u32 = u32::MAX;
/// The most rows in one table.
pub const MAX_ROWS: usize = u32::MAX as usize - 15;

/// What a `mapping` has for `code`. [`NULL`] stays as it is.
#[inline]
pub fn recoded(mapping: &[u32], code: u32) -> u32 {
    mapping.get(code as usize).copied().unwrap_or(NULL)
}

/// A key column as integer codes, which are equal and ordered as the values are.
pub trait Column: Debug + Send + Sync {
    /// A number above every code but [`NULL`]. Indexes take four bytes for each code below it.
    fn domain(&self) -> u32;
    /// Fills `codes` with those of the rows from `first` on.
    fn read(&self, first: usize, codes: &mut [u32]);
}

impl Column for Vec<u32> {
    fn domain(&self) -> u32 {
        let codes = self.iter().filter(|&&code| code != NULL);
        codes.max().map_or(0, |&code| code + 1)
    }

    fn read(&self, first: usize, codes: &mut [u32]) {
        codes.copy_from_slice(&self[first..first + codes.len()]);
    }
}

/// A column whose codes are stored.
#[derive(Debug)]
pub struct Codes {
    /// One code for each row.
    pub codes: Buffer<u32>,
    /// A number above every code but [`NULL`].
    pub domain: u32,
}

impl Column for Codes {
    fn domain(&self) -> u32 {
        self.domain
    }

    fn read(&self, first: usize, codes: &mut [u32]) {
        codes.copy_from_slice(&self.codes[first..first + codes.len()]);
    }
}
