//! Deals the rows of many batches out to piles in a [`Store`].

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::error::Result;
use renum::{Lease, Workers};

use super::route::Router;
use crate::run::read::{Reader, ScanSizes, Sink, Source};
use crate::run::resources::{Outcome, Piece, PoolBudget, Store};
use crate::spec::Recipe;
use crate::support::batch::{copied_size, put_together, split};

/// Batches are put together up to this size before they are split, so that the pieces are not tiny.
const CHUNK_BYTES: usize = 4 << 20;
/// The same for batches with no columns.
const CHUNK_ROWS: usize = 1 << 20;

/// An input or a scan, and a part of it.
pub(crate) type Address = (usize, usize);
pub(crate) type Piles = BTreeMap<Address, Vec<Piece>>;

/// Which piles a row goes to.
#[derive(Clone)]
pub(crate) enum Dealing {
    /// The only one of its scan, until there is a grid.
    OnePile,
    /// That of its cell, for each input that reads its scan.
    ByCell(Router),
    /// That of its scan and of the shard in its last column but one. The last two columns are dropped.
    #[cfg(feature = "cluster")]
    ByMark { shards: usize },
}

impl Dealing {
    /// A grid needs the sizes of the inputs. If statistics do not tell them, the rows wait until they are known.
    pub(crate) fn for_whole_scans(recipe: &Arc<Recipe>, sizes: &ScanSizes) -> Self {
        if sizes.are_all_known() {
            Self::ByCell(Router::new(recipe, &sizes.input_rows(recipe)))
        } else {
            Self::OnePile
        }
    }

    /// Copies the rows of `batch`, which are of `scan`, and says where they go.
    fn split(&self, scan: usize, batch: &RecordBatch) -> Result<Vec<(Address, RecordBatch)>> {
        let addressed = |owner: usize, parts: Vec<(usize, RecordBatch)>| {
            parts.into_iter().map(move |(part, rows)| ((owner, part), rows))
        };
        match self {
            Self::OnePile => {
                Ok(addressed(scan, split(batch, 1, std::iter::repeat_n(Some(0), batch.num_rows()))?)
                    .collect())
            }
            Self::ByCell(router) => {
                let mut parts = Vec::new();
                for (input, _) in router.recipe.readers_of(scan) {
                    parts.extend(addressed(input, router.cells(input, batch)?));
                }
                Ok(parts)
            }
            #[cfg(feature = "cluster")]
            Self::ByMark { shards } => {
                let own: Vec<usize> = (0..batch.num_columns() - 2).collect();
                let marks = datafusion::common::cast::as_uint32_array(batch.column(own.len()))?;
                let marks = marks.iter().map(|shard| Some(shard? as usize));
                Ok(addressed(scan, split(&batch.project(&own)?, *shards, marks)?).collect())
            }
        }
    }
}

pub(crate) struct Dealer {
    store: Arc<Store>,
    budget: Arc<PoolBudget>,
    /// The size of the pool.
    limit: Option<usize>,
}

impl Dealer {
    pub(crate) fn new(store: Arc<Store>, budget: Arc<PoolBudget>, limit: Option<usize>) -> Self {
        Self { store, budget, limit }
    }

    pub(crate) async fn deal(
        &self,
        reader: &Reader,
        sources: Vec<Source>,
        dealing: &Dealing,
    ) -> Outcome<Piles> {
        let sinks = sources.len();
        let dealt = reader.read(sources, |scan| self.sink(scan, dealing, sinks)).await?;
        Ok(piles(dealt.into_iter().flat_map(|(_, pieces)| pieces)))
    }

    /// Deals stored rows again. They are all of one `scan`.
    pub(super) fn deal_again<P: Borrow<Piece> + Send>(
        &self,
        scan: usize,
        pieces: Vec<P>,
        dealing: &Dealing,
        workers: &Workers,
    ) -> Outcome<Piles> {
        let mut shares: Vec<Vec<P>> = (0..workers.threads()).map(|_| Vec::new()).collect();
        for (number, piece) in pieces.into_iter().enumerate() {
            shares[number % workers.threads()].push(piece);
        }
        let dealt = workers.map(shares, |pieces| {
            let mut sink = self.sink(scan, dealing, workers.threads());
            for piece in pieces {
                workers.check()?;
                sink.take(self.store.get(piece.borrow())?)?;
            }
            sink.finish()
        })?;
        Ok(piles(dealt.into_iter().flatten()))
    }

    /// One of so many `sinks` that are open at once.
    fn sink(&self, scan: usize, dealing: &Dealing, sinks: usize) -> DealingSink {
        DealingSink {
            store: Arc::clone(&self.store),
            dealing: dealing.clone(),
            scan,
            most_bytes: self.limit.map_or(CHUNK_BYTES, |limit| CHUNK_BYTES.min(limit / 16 / sinks)),
            chunk: Vec::new(),
            rows: 0,
            bytes: 0,
            lease: self.budget.empty_lease(),
            dealt: Vec::new(),
        }
    }
}

fn piles(pieces: impl Iterator<Item = (Address, Piece)>) -> Piles {
    let mut piles = Piles::new();
    pieces.for_each(|(address, piece)| piles.entry(address).or_default().push(piece));
    piles
}

/// Collects the batches of one source into chunks, and deals each chunk.
struct DealingSink {
    store: Arc<Store>,
    dealing: Dealing,
    scan: usize,
    most_bytes: usize,
    chunk: Vec<RecordBatch>,
    /// The size of the chunk.
    rows: usize,
    bytes: usize,
    lease: Lease,
    dealt: Vec<(Address, Piece)>,
}

impl DealingSink {
    fn deal_chunk(&mut self) -> Outcome<()> {
        for batch in put_together(std::mem::take(&mut self.chunk)) {
            for (address, part) in self.dealing.split(self.scan, &batch)? {
                self.dealt.push((address, self.store.put(part)?));
            }
        }
        (self.rows, self.bytes) = (0, 0);
        self.lease.shrink(0);
        Ok(())
    }
}

impl Sink for DealingSink {
    type Output = Vec<(Address, Piece)>;

    fn take(&mut self, batch: RecordBatch) -> Outcome<()> {
        let bytes = copied_size(&batch);
        let is_full = self.rows + batch.num_rows() > CHUNK_ROWS || self.bytes + bytes > self.most_bytes;
        // The chunk is there twice while it is split.
        if is_full || self.lease.resize(2 * (self.bytes + bytes)).is_err() {
            self.deal_chunk()?;
        }
        self.rows += batch.num_rows();
        self.bytes += bytes;
        self.chunk.push(batch);
        if self.lease.resize(2 * self.bytes).is_err() { self.deal_chunk() } else { Ok(()) }
    }

    fn finish(mut self) -> Outcome<Self::Output> {
        self.deal_chunk()?;
        Ok(self.dealt)
    }
}
