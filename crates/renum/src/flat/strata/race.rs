//! Takes the rows of strata in the order of their true arrival times, where a drawn row cannot be taken at once.
//!
//! A row that was drawn by too large a weight arrives later than it was drawn, so it is held back until its stratum's
//! frontier has passed it. Where no value may be taken twice, the strata compete for values. A row is then held back until
//! the frontiers of all strata that are not full have passed it, which makes the sample a greedy matching in random order.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::design::{Judge, StrataDesign};
use super::ranges::tasks;
use crate::flat::arrivals::Arrivals;
use crate::order::TASK_ROWS;
use crate::{Error, Lease, Result, Rows, Workers};

pub(super) struct Race<'a, A, E> {
    pub strata: &'a A,
    pub design: StrataDesign<'a>,
    pub judge: &'a Judge<'a, E>,
    pub workers: &'a Workers,
}

/// A row that has been drawn and not yet taken or skipped.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    /// The bits of its time, which order as that does.
    time: u64,
    /// Its place among the rows of its task.
    row: u32,
    value: usize,
}

struct Queue<S> {
    stratum: S,
    candidates: BinaryHeap<Reverse<Candidate>>,
    quota: u64,
    drawn: usize,
    /// The places of the rows that have been taken, the earliest first.
    taken: Vec<u32>,
}

/// Some strata, and the rows that have been drawn from them.
struct Task<S> {
    queues: Vec<Queue<S>>,
    rows: Rows,
    lease: Lease,
}

impl<S> Queue<S> {
    fn missing(&self) -> u64 {
        self.quota.saturating_sub(self.taken.len() as u64)
    }

    /// The earliest candidate, if the stratum is not full and that arrives by `time`.
    fn next_by(&mut self, time: f64) -> Option<Candidate> {
        let is_due = self.candidates.peek().is_some_and(|next| next.0.time <= time.to_bits());
        (is_due && self.missing() > 0).then(|| self.candidates.pop()).flatten().map(|next| next.0)
    }
}

impl<A: Arrivals, E: From<Error> + Send> Race<'_, A, E> {
    /// The samples of the strata between all `starts`, one after the other.
    pub(super) fn run(&self, starts: &[u32]) -> Result<Vec<(Rows, Lease)>, E> {
        let starts = tasks(starts, self.workers);
        if !self.design.is_unique {
            return self.workers.map(starts, |starts| self.first_rows(starts));
        }
        let mut tasks = self.workers.map(starts, |starts| self.task(starts))?;
        self.match_greedily(&mut tasks)?;
        Ok(tasks.into_iter().map(|task| self.finish(task)).collect())
    }

    fn task(&self, starts: &[u32]) -> Result<Task<A::Stratum>> {
        let queue = |pair: &[u32]| Queue {
            stratum: self.strata.open(pair[0]..pair[1]),
            candidates: BinaryHeap::new(),
            quota: self.design.first_quota(),
            drawn: 0,
            taken: Vec::new(),
        };
        Ok(Task {
            queues: starts.windows(2).map(queue).collect(),
            rows: Rows::default(),
            lease: self.workers.lease(0)?,
        })
    }

    /// The earliest rows of each stratum between some `starts`.
    fn first_rows(&self, starts: &[u32]) -> Result<(Rows, Lease), E> {
        let mut task = self.task(starts)?;
        while self.draw(&mut task, f64::MAX)? {
            for queue in &mut task.queues {
                while let Some(candidate) = queue.next_by(A::frontier(&queue.stratum)) {
                    queue.taken.push(candidate.row);
                }
            }
        }
        Ok(self.finish(task))
    }

    /// Takes the rows of all strata by time, and skips those whose value has been taken. Each round draws all rows up to a
    /// horizon, which is twice as far as the slowest stratum has come.
    fn match_greedily(&self, tasks: &mut [Task<A::Stratum>]) -> Result<(), E> {
        let (mut is_taken, mut horizon) = (Vec::new(), 0.0);
        while horizon < f64::MAX {
            self.workers.map(&mut *tasks, |task| -> Result<(), E> {
                while self.draw(task, horizon)? {}
                Ok(())
            })?;
            let open = tasks.iter().flat_map(|task| &task.queues).filter(|queue| queue.missing() > 0);
            let reached = open.map(|queue| A::frontier(&queue.stratum)).fold(f64::MAX, f64::min);
            let mut due = Vec::new();
            for (task, Task { queues, .. }) in tasks.iter_mut().enumerate() {
                for (number, queue) in queues.iter_mut().enumerate() {
                    due.extend(
                        std::iter::from_fn(|| queue.next_by(reached)).map(|next| (next, task, number)),
                    );
                }
            }
            self.workers.sort_by(&mut due, |a, b| (a.0.time, a.1, a.2).cmp(&(b.0.time, b.1, b.2)))?;
            for (Candidate { row, value, .. }, task, number) in due {
                let queue = &mut tasks[task].queues[number];
                is_taken.resize(is_taken.len().max(value + 1), false);
                if queue.missing() > 0 && !std::mem::replace(&mut is_taken[value], true) {
                    queue.taken.push(row);
                }
            }
            horizon = if reached < f64::MAX { (2.0 * reached).min(f64::MAX.next_down()) } else { f64::MAX };
        }
        Ok(())
    }

    /// Draws more rows of the strata that are not full and have not passed the `horizon`. Tells whether there were any.
    fn draw(&self, task: &mut Task<A::Stratum>, horizon: f64) -> Result<bool, E> {
        self.workers.check()?;
        let (mut draws, mut room) = (Vec::new(), TASK_ROWS);
        for (number, queue) in task.queues.iter_mut().enumerate() {
            if room > 0 && queue.missing() > 0 && A::frontier(&queue.stratum) <= horizon {
                let lacking =
                    (queue.missing().min(TASK_ROWS as u64) as usize).saturating_sub(queue.candidates.len());
                let wanted = lacking.max(queue.drawn / 4).clamp(1, TASK_ROWS);
                room = room.saturating_sub(wanted);
                queue.drawn += wanted;
                draws.push((number, &mut queue.stratum, wanted));
            }
        }
        if draws.is_empty() {
            return Ok(false);
        }
        let (mut rows, owners) = self.strata.draw(draws)?;
        let verdicts = (self.judge)(&rows)?;
        rows.keep(&verdicts.places);
        for (verdict, time) in rows.arrivals.iter_mut().enumerate() {
            *time *= verdicts.slacks.get(verdict).unwrap_or(&1.0);
            let queue = &mut task.queues[owners[verdicts.places[verdict]]];
            queue.quota = self.design.quota_by(&verdicts, verdict);
            let (row, value) =
                ((task.rows.len + verdict) as u32, verdicts.values.get(verdict).copied().unwrap_or(0));
            queue.candidates.push(Reverse(Candidate { time: time.min(f64::MAX).to_bits(), row, value }));
        }
        task.rows.append(rows);
        let held = |queue: &Queue<_>| {
            A::bytes(&queue.stratum) + queue.candidates.capacity() * size_of::<Candidate>()
        };
        task.lease.resize(2 * task.rows.bytes() + task.queues.iter().map(held).sum::<usize>())?;
        Ok(true)
    }

    fn finish(&self, Task { queues, rows, mut lease }: Task<A::Stratum>) -> (Rows, Lease) {
        let places: Vec<u32> = queues.iter().flat_map(|queue| &queue.taken).copied().collect();
        let mut sample = rows.take(&places);
        if !self.design.quota.timed {
            sample.arrivals =
                queues.iter().flat_map(|queue| 1..=queue.taken.len()).map(|rank| rank as f64).collect();
        }
        lease.shrink(sample.bytes());
        (sample, lease)
    }
}
