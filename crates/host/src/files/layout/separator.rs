//! Finds what separates the fields of a file.

use super::sample::{Record, Sample, is_value};
use crate::files::cells::integer;
use crate::files::records::{DOUBLE_COLON, Dialect, Escape};

/// The separators in order of preference. A comma comes late because it is also in numbers and in prose.
const SEPARATORS: [u8; 4] = *b"\t;|,";
/// The score of a separator that fits every line.
const PERFECT: usize = 1000;

/// The share of lines that have the usual number of fields, if that is more than one.
fn score(sample: &Sample) -> usize {
    let width = sample.width();
    let fitting = sample.records.iter().filter(|record| record.fits(width)).count();
    if width > 1 { fitting * PERFECT / (sample.records.len() + sample.flawed) } else { 0 }
}

pub(super) fn separator_of(head: &str, extension: &str, is_edge_list: bool, escape: Escape) -> u8 {
    let sample = |separator| Sample::of(head, Dialect { separator, escape });
    let scored = SEPARATORS.into_iter().rev().map(|separator| (score(&sample(separator)), separator));
    let (best, separator) = scored.max_by_key(|best| best.0).filter(|best| best.0 > 0).unwrap_or((0, b','));

    // Titles between double colons have commas and pipes, which may happen to be as regular.
    let colons = sample(DOUBLE_COLON);
    let starts_with_id = |record: &Record| integer(&record.cells[0]).is_some();
    let wins_a_tie = !extension.ends_with("sv") && colons.records.last().is_some_and(starts_with_id);
    if score(&colons) == PERFECT && (best < PERFECT || wins_a_tie) {
        return DOUBLE_COLON;
    }

    let spaced = sample(b' ');
    let last = spaced.records.last().map_or(&[][..], |record| &record.cells);
    let is_numbered_edge = matches!(last, [a, b, ..] if integer(a).is_some() && integer(b).is_some());
    let has_attributes = matches!(last, [a, b, attributes] if attributes.starts_with('{') && !a.contains(',') && !b.contains(','));
    if (is_edge_list && is_numbered_edge)
        || (has_attributes && separator == b',' && score(&spaced) == PERFECT)
    {
        return b' ';
    }
    // Spaces may just as well be inside the values of a single column.
    let has_values = !last.is_empty() && last.iter().all(|cell| is_value(cell));
    // R quotes its names and its text.
    let has_quotes = spaced.flawed == 0 && best == 0 && head.contains("\" \"");
    let plausible =
        has_values || has_quotes || is_edge_list || (score(&spaced) == PERFECT && !extension.ends_with("sv"));
    if plausible && score(&spaced) > best { b' ' } else { separator }
}
