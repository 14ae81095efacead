//! Times one algorithm on one of the paper's queries. `benches/paper.py` runs it and draws the figures.
//!
//! Arguments: the algorithm, the seconds allowed, and for each atom `variables=path`, as in
//! `ab=follow.txt`. A file has two codes on each line. The output is one JSON object.

mod baselines;

use std::collections::HashMap;
use std::error::Error;
use std::sync::Arc;
use std::time::Instant;

use renum::{Atom, Bounds, Column, Intervals, Join, Rows, Sampler, Table, Tuning, Workers};

type Failure = Box<dyn Error>;
/// Produces some more rows and says how many, or `None` at the end.
type Step<'a> = Box<dyn FnMut() -> renum::Result<Option<usize>> + 'a>;

struct Relation {
    atom: Atom,
    pairs: Arc<Vec<[u32; 2]>>,
}

fn relations(arguments: &[String]) -> Result<Vec<Relation>, Failure> {
    let (mut loaded, mut relations) = (HashMap::new(), Vec::new());
    for argument in arguments {
        let (letters, path) = argument.split_once('=').ok_or("an atom is written ab=path")?;
        if !loaded.contains_key(path) {
            let text = std::fs::read_to_string(path)?;
            let codes = text.split_whitespace().map(str::parse).collect::<Result<Vec<u32>, _>>()?;
            let pairs = codes.as_chunks::<2>().0.to_vec();
            let column =
                |c: usize| Arc::new(pairs.iter().map(|pair| pair[c]).collect::<Vec<_>>()) as Arc<dyn Column>;
            let table = Table::new(pairs.len() as u32, vec![column(0), column(1)]);
            loaded.insert(path, (Arc::new(table), Arc::new(pairs)));
        }
        let (table, pairs) = loaded[path].clone();
        let variables = letters.bytes().map(|letter| usize::from(letter - b'a')).collect();
        relations.push(Relation { atom: Atom::new(table, variables, false), pairs });
    }
    Ok(relations)
}

/// `flat` or `tree` as SQL runs them, a baseline, or a variant of the paper's loop such as `P`, `L-A` or `B-AS`.
fn algorithm<'a>(name: &str, relations: &'a [Relation], workers: &'a Workers) -> Result<Step<'a>, Failure> {
    let join = Join::new(relations.iter().map(|relation| relation.atom.clone()).collect());
    let (level, bounds) = name.split_once('-').unwrap_or((name, ""));
    let draw = |sampler: Sampler, tuning| -> Result<Step<'a>, Failure> {
        let mut order = sampler.order(1, tuning, workers)?;
        let count = |pieces: Vec<Rows>| pieces.iter().map(|rows| rows.len).sum();
        Ok(Box::new(move || Ok(order.next_rows(None, workers)?.map(count))))
    };
    let intervals = match level {
        "flat" => return draw(Sampler::flat(&join, workers)?, Tuning::default()),
        "tree" => return draw(Sampler::tree(&join, Bounds::Skeleton, workers)?, Tuning::default()),
        "NWCO" => return Ok(baselines::agm_tree(&join, workers)?),
        "PGM" => return Ok(baselines::skeleton(relations, workers)?),
        "P" => Intervals::Points,
        "L" => Intervals::Larger,
        "M" => Intervals::Merged,
        "B" => Intervals::Batched,
        _ => return Err(format!("there is no algorithm {name}").into()),
    };
    let bounds = match bounds {
        "A" => Bounds::Covers,
        "AS" => Bounds::Skeleton,
        _ => Bounds::Agm,
    };
    draw(Sampler::tree(&join, bounds, workers)?, Tuning { intervals, burst: 1, ..Tuning::default() })
}

/// The 5th, 25th, 50th, 75th and 95th percentiles of the delays before some rows.
fn percentiles(times: &[f64]) -> Vec<f64> {
    let mut delays: Vec<f64> =
        times.iter().zip([0.0].iter().chain(times)).map(|(now, then)| now - then).collect();
    delays.sort_unstable_by(f64::total_cmp);
    [5, 25, 50, 75, 95].iter().filter_map(|share| delays.get(delays.len() * share / 100).copied()).collect()
}

fn main() -> Result<(), Failure> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [name, seconds, atoms @ ..] = &arguments[..] else {
        return Err("usage: experiment ALGORITHM SECONDS ab=PATH...".into());
    };
    let (relations, seconds, workers) = (relations(atoms)?, seconds.parse::<f64>()?, Workers::unlimited(1));
    // This also sorts the tables, which the paper does before it starts the clock.
    let (mut whole, mut total) = (algorithm("flat", &relations, &workers)?, 0);
    while let Some(rows) = whole()? {
        total += rows;
    }
    drop(algorithm(name, &relations, &workers)?);

    let (mut times, start) = (Vec::new(), Instant::now());
    let mut step = algorithm(name, &relations, &workers)?;
    while times.len() < total
        && let Some(rows) = step()?
    {
        // Rows that come together share the time since the row before.
        let (then, now) = (times.last().copied().unwrap_or(0.0), start.elapsed().as_secs_f64());
        times.extend((1..=rows).map(|row| then + (now - then) * row as f64 / rows as f64));
        if now > seconds {
            break;
        }
    }
    let curve: Vec<f64> =
        (1..=100).filter_map(|share| times.get((total * share).div_ceil(100).max(1) - 1).copied()).collect();
    let (first, early) = (&times[..times.len().min(150)], &times[..times.len().min(total.div_ceil(20))]);
    println!(
        r#"{{"total": {total}, "rows": {}, "curve": {curve:?}, "first": {first:?}, "early": {:?}, "all": {:?}}}"#,
        times.len(),
        percentiles(early),
        percentiles(&times)
    );
    Ok(())
}
