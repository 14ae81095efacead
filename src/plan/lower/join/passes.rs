//! Decides which columns of large files are read with their keys, and which are fetched for the drawn rows.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};

use super::scans::Scan;
use crate::costs::time::{
    DRAW_AHEAD_ROWS, LARGE_FILES_BYTES, LATE_ROWS_PER_SAMPLED_ROW, READ_ONCE_BYTES, SECOND_SCAN_LEAST_BYTES,
};
use crate::spec::{
    ColumnSource, Fetch, Fetched, FileColumn, Files, FingerprintSource, JoinProjection, PhysicalInput,
    PhysicalJoin, Task,
};

pub(super) struct Passes {
    pub limit: Option<usize>,
    pub likely_limit: Option<usize>,
    /// The size of the memory pool.
    pub pool: usize,
    /// Whether the join may go back to its files for fingerprints.
    pub may_reread: bool,
    /// Whether the user gave the join's seed.
    pub must_repeat: bool,
}

impl Passes {
    pub(super) fn is_large(&self, bytes: usize) -> bool {
        bytes > LARGE_FILES_BYTES.min(self.pool / 64)
    }

    /// Replaces the late columns of the join's output by addresses, and says how to get them back.
    pub(super) fn plan(&self, join: &mut PhysicalJoin, scans: &mut [Scan<'_>]) -> Option<Fetch> {
        let late: Vec<BTreeSet<usize>> =
            (0..scans.len()).map(|scan| self.late_columns(join, scan, &scans[scan])).collect();
        let fetch = late.iter().any(|columns| !columns.is_empty()).then(|| defer(join, scans, &late));
        for input in 0..join.inputs.len() {
            let scan = join.inputs[input].scan;
            if let Some(fingerprint_source) =
                self.fingerprint_source(join, input, &mut scans[scan], !late[scan].is_empty())
            {
                join.inputs[input].fingerprint_source = Some(fingerprint_source);
            }
        }
        fetch
    }

    /// The columns that decide on drawn rows are needed for every draw, so they are never late.
    fn late_columns(&self, join: &PhysicalJoin, number: usize, scan: &Scan<'_>) -> BTreeSet<usize> {
        let gathered = |projection: &JoinProjection| -> BTreeSet<usize> {
            let columns = join.readers_of(number).flat_map(|(input, _)| projection.gathered_from(input));
            columns.map(|(_, column)| column).collect()
        };
        let late = &gathered(&join.output) - &join.deciding().flat_map(gathered).collect();
        let pays =
            scan.files.as_ref().is_some_and(|files| self.pays(files, files.bytes_of(late.iter().copied())));
        if pays { late } else { BTreeSet::new() }
    }

    /// Whether to leave so many `bytes` in `files` for a second pass.
    fn pays(&self, files: &Files, bytes: usize) -> bool {
        let limit = self.limit.or(self.likely_limit).unwrap_or(usize::MAX);
        // A seed's fingerprints take a pass over these columns too, and so does the first pass over any format but Parquet.
        let is_downloaded_twice =
            files.downloads_most_for(limit) && (self.must_repeat || !files.is_parquet());
        let most_read_at_once = match limit < files.rows / LATE_ROWS_PER_SAMPLED_ROW && !is_downloaded_twice {
            true if files.is_parquet() => 0,
            true => SECOND_SCAN_LEAST_BYTES,
            false => READ_ONCE_BYTES,
        };
        bytes > most_read_at_once.min(self.pool / 8)
    }

    /// Where a seed's fingerprints come from, if the columns behind them are not all read anyway.
    fn fingerprint_source(
        &self,
        join: &PhysicalJoin,
        input: usize,
        scan: &mut Scan<'_>,
        has_addresses: bool,
    ) -> Option<FingerprintSource> {
        let PhysicalInput { fingerprint_source, keys, .. } = &join.inputs[input];
        let (Some(FingerprintSource::Columns(columns)), Some(files)) = (fingerprint_source, &scan.files)
        else {
            return None;
        };
        let mut read: BTreeSet<usize> = join.gathered_from(input).collect();
        read.extend(keys.iter().map(|&(column, _)| column));
        if columns.iter().all(|column| read.contains(column)) {
            return None;
        }
        // A task that is run again reads the same files.
        if !self.must_repeat {
            return Some(FingerprintSource::Fingerprints(scan.offer(FileColumn::Address)));
        }
        let draws_few =
            self.limit.is_some_and(|limit| limit <= DRAW_AHEAD_ROWS) && join.deciding().next().is_none();
        // Shards note the runs of the rows that they give, and a design or a far offset draws others too.
        let gives_few = !join.options.is_sharded() || (join.is_uniform() && join.resumption.is_none());
        let is_here = join.task == Task::Draw && self.may_reread && gives_few;
        Some(if has_addresses && draws_few && is_here && files.is_parquet() && !keys.is_empty() {
            FingerprintSource::InFiles {
                columns: columns.clone(),
                addresses: scan.offer(FileColumn::Address),
            }
        } else {
            FingerprintSource::Fingerprints(scan.offer(FileColumn::Fingerprint(columns.clone())))
        })
    }
}

/// `late` has some columns of each scan.
fn defer(join: &mut PhysicalJoin, scans: &mut [Scan<'_>], late: &[BTreeSet<usize>]) -> Fetch {
    let has_late = |scan: &usize| !late[*scan].is_empty();
    let sources = (0..scans.len()).filter(has_late).filter_map(|scan| scans[scan].files.clone()).collect();
    let (mut sources_of_drawn, mut fields, mut columns) = (Vec::new(), Vec::new(), Vec::new());
    let mut draw = |source: ColumnSource, field: Field| {
        fields.iter().position(|known| *known == field).unwrap_or_else(|| {
            sources_of_drawn.push(source);
            fields.push(field);
            fields.len() - 1
        })
    };
    for (&source, field) in join.output.columns.iter().zip(join.output.schema.fields()) {
        columns.push(match source {
            ColumnSource::Gathered { input, column } if late[join.inputs[input].scan].contains(&column) => {
                let scan = join.inputs[input].scan;
                let address =
                    ColumnSource::Gathered { input, column: scans[scan].offer(FileColumn::Address) };
                let addresses =
                    draw(address, Field::new(format!("random_join#address{input}"), DataType::UInt64, true));
                Fetched::Late { source: (0..scan).filter(has_late).count(), column, addresses }
            }
            _ => Fetched::Drawn(draw(source, (**field).clone())),
        });
    }
    let drawn = JoinProjection { schema: Arc::new(Schema::new(fields)), columns: sources_of_drawn };
    Fetch { sources, schema: std::mem::replace(&mut join.output, drawn).schema, columns }
}
