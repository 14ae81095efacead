//! Watches a join that is computed in full: announces it if it is huge, and refuses it above `max_computed_rows`.
//!
//! A random join counts the rows that the computation will look at. With a limit that happens first. Otherwise it happens on
//! a thread of its own, once the computation has turned out not to be small. Where there is no such count, the rows are
//! counted as they pass.

use std::fmt;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::channel::oneshot;
use futures::future::select;
use futures::{StreamExt, TryStreamExt, stream};
use renum::{Count, lock};
use tokio::sync::{Notify, OnceCell};

use crate::costs::time::{UNCOUNTED_MILLISECONDS, UNCOUNTED_ROWS};
use crate::exec::choose::counted_by;
use crate::run::with_half_the_pool;
use crate::spec::Obstacle;
use crate::spec::obstacle::advice_for;
use crate::support::later::LaterPlan;
use crate::support::wrapper::{Wrapper, wrapped};

/// A computed join with more rows than this is announced.
const HUGE_ROWS: u64 = 100_000_000;

/// As an extension of a session's configuration, this takes the announcements in place of the log.
pub struct Announcer(pub Box<dyn Fn(String) + Send + Sync>);

/// A join that is computed in full.
#[derive(Clone)]
pub(crate) struct FullPass {
    /// The names of its tables.
    pub tables: String,
    pub obstacle: Obstacle,
    /// Gives the number of rows that it looks at, or no row.
    pub count: LaterPlan,
    pub most_rows: Option<u64>,
}

impl FullPass {
    /// `plan`, which computes this join, under a watch.
    pub(crate) fn watching(self, plan: Arc<dyn ExecutionPlan>) -> Arc<dyn ExecutionPlan> {
        wrapped(plan, Watch { pass: Arc::new(self), running: Mutex::default() })
    }

    /// Its size, its cause and what to do about it.
    fn described(&self, size: Size) -> String {
        let advice = advice_for(self.obstacle).map(|advice| format!("; {advice}")).unwrap_or_default();
        format!(
            "the join of {} in full, which has {size} rows, because of {}{advice}",
            self.tables, self.obstacle
        )
    }
}

#[derive(Clone, Copy)]
enum Size {
    About(u128),
    Over(u64),
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (word, rows) = match *self {
            Self::About(rows) => ("about", rows as f64),
            Self::Over(rows) => ("over", rows as f64),
        };
        let units = [(1e12, "trillion"), (1e9, "billion"), (1e6, "million")];
        match units.into_iter().find(|&(unit, _)| rows >= unit) {
            _ if rows >= 1e15 => write!(f, "{word} {rows:.1e}"),
            Some((unit, name)) => write!(f, "{word} {:.1} {name}", rows / unit),
            None => write!(f, "{word} {rows}"),
        }
    }
}

struct Watch {
    pass: Arc<FullPass>,
    /// What the partitions of the present execution share.
    running: Mutex<Weak<Running>>,
}

/// One execution. Its count stops when this is dropped.
struct Running {
    progress: Arc<Progress>,
    _stop: oneshot::Sender<()>,
}

struct Progress {
    pass: Arc<FullPass>,
    context: Arc<TaskContext>,
    rows: AtomicU64,
    has_many_rows: Notify,
    count: OnceCell<Option<Count>>,
    is_announced: AtomicBool,
}

impl Progress {
    /// Counts the join once, and announces it if it is huge and not refused. A count that fails is no count.
    async fn count(&self) -> Option<Count> {
        let count =
            async || counted_by(&self.pass.count, &with_half_the_pool(&self.context).ok()?).await.ok()?;
        let count = (*self.count.get_or_init(count).await)?;
        if count.estimate > HUGE_ROWS.into()
            && self.pass.most_rows.is_none_or(|most| count.low <= most.into())
        {
            self.announce(Size::About(count.estimate));
        }
        Some(count)
    }

    /// Fails if the join is known to have more rows than are allowed.
    async fn admit(&self) -> Result<()> {
        let Some(most) = self.pass.most_rows else { return Ok(()) };
        let too_large = self.count().await.filter(|count| count.low > most.into());
        too_large.map_or(Ok(()), |count| self.refuse(Size::About(count.estimate), most))
    }

    fn add(&self, rows: usize) -> Result<()> {
        let rows = self.rows.fetch_add(rows as u64, Relaxed) + rows as u64;
        if let Some(most) = self.pass.most_rows.filter(|&most| rows > most) {
            return self.refuse(Size::Over(most), most);
        }
        if rows > UNCOUNTED_ROWS {
            self.has_many_rows.notify_one();
        }
        if rows > HUGE_ROWS && self.count.initialized() {
            self.announce(Size::Over(HUGE_ROWS));
        }
        Ok(())
    }

    fn refuse(&self, size: Size, most: u64) -> Result<()> {
        exec_err!(
            "random_join: random_join.max_computed_rows is {most}, and the query would compute {}",
            self.pass.described(size)
        )
    }

    fn announce(&self, size: Size) {
        if !self.is_announced.swap(true, Relaxed) {
            let message = format!("random_join: the query computes {}", self.pass.described(size));
            match self.context.session_config().get_extension::<Announcer>() {
                Some(announcer) => announcer.0(message),
                None => log::warn!("{message}"),
            }
        }
    }
}

impl Running {
    /// The count has a runtime of its own, since a join that finds no rows may keep all threads of the session's busy.
    fn start(pass: &Arc<FullPass>, context: &Arc<TaskContext>) -> Result<Self> {
        let (rows, has_many_rows, count, is_announced) = Default::default();
        let (pass, context) = (Arc::clone(pass), Arc::clone(context));
        let progress = Arc::new(Progress { pass, context, rows, has_many_rows, count, is_announced });
        let ((stop, stopped), watched) = (oneshot::channel(), Arc::clone(&progress));
        let count_if_large = async move {
            let patience = Duration::from_millis(UNCOUNTED_MILLISECONDS);
            // The count starts either way.
            let _ = tokio::time::timeout(patience, watched.has_many_rows.notified()).await;
            watched.count().await;
        };
        std::thread::Builder::new().name("random-join-watch".into()).spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime
                .map(|runtime| runtime.block_on(async { drop(select(pin!(count_if_large), stopped).await) }))
        })?;
        Ok(Self { progress, _stop: stop })
    }
}

impl Wrapper for Watch {
    const NAME: &'static str = "RandomJoinFullPassExec";

    fn renewed(&self) -> Self {
        Self { pass: Arc::clone(&self.pass), running: Mutex::default() }
    }

    fn shown(&self) -> Option<String> {
        Some(format!("computed=[{}: {}]", self.pass.tables, self.pass.obstacle))
    }

    fn execute(
        &self,
        child: &Arc<dyn ExecutionPlan>,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let mut shared = lock(&self.running);
        let running =
            shared.upgrade().map_or_else(|| Running::start(&self.pass, &context).map(Arc::new), Ok)?;
        *shared = Arc::downgrade(&running);
        let (child, schema) = (Arc::clone(child), child.schema());
        let admitted = async move {
            running.progress.admit().await?;
            let counted = move |batch: Result<_>| {
                batch.and_then(|batch: arrow::array::RecordBatch| {
                    running.progress.add(batch.num_rows()).map(|()| batch)
                })
            };
            child.execute(partition, context).map(|rows| rows.map(counted))
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(schema, stream::once(admitted).try_flatten())))
    }
}
