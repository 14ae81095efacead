//! Lowers a lookup: finds its hash keys, and the columns that each side must give.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::{Column, DFSchema};
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, ident, lit};
use renum::Relation;

use crate::plan::analysis::{comparison, is_repeatable, text_of, type_to_compare_in};
use crate::plan::join::Lookup;
use crate::spec::{HashLookup, LookupColumn, LookupPurpose, LookupStep};
use crate::support::logical::{filtered, one_row, only_if, project};

/// How `drawn` rows are looked up, to give the columns of `output`. With that come the columns that it needs of the drawn
/// rows, and the plans of the other sides in the order in which they are visited. Each side has its keys first.
pub(super) fn hash_lookup(
    drawn: &LogicalPlan,
    lookup: &Lookup,
    output: &SchemaRef,
    session: &dyn Session,
) -> Result<(HashLookup, Vec<Expr>, Vec<LogicalPlan>)> {
    let mut rest = Lookup { purpose: LookupPurpose::default(), ..lookup.clone() };
    let keys_of = |other: &LogicalPlan| {
        lookup.conditions.iter().filter_map(|condition| as_key(condition, drawn, other)).count()
    };
    let best = (0..rest.others.len()).min_by_key(|&place| Reverse(keys_of(&rest.others[place])));
    let other = rest.others.remove(best.unwrap_or(0));
    let is_known = |column: &&Column| {
        [drawn, &other].iter().any(|side| side.schema().has_column_with_unqualified_name(&column.name))
    };
    let here = rest.conditions.extract_if(.., |condition| condition.column_refs().iter().all(is_known));
    let Conditions { keys, on_other, on_pairs } = Conditions::of(drawn, &other, here);
    // The keys of a further lookup stand beside those of this one.
    let key_name =
        |side: usize, place: usize| format!("match#key#{side}#{place}{}", "'".repeat(rest.others.len()));
    // Equal hashes only suggest equal keys.
    let equalities = (0..keys.len()).map(|place| ident(key_name(0, place)).eq(ident(key_name(1, place))));
    let condition = conjunction(equalities.chain(on_pairs)).unwrap_or(lit(true));
    let read = rest.conditions.iter().chain([&condition]).flat_map(Expr::column_refs);
    let compared: BTreeSet<&str> = read.map(|column| column.name.as_str()).collect();
    let selected = || output.fields().iter().map(|field| field.name().as_str());
    let needed: BTreeSet<&str> = compared.iter().copied().chain(selected()).collect();

    let side = |number: usize, rows: LogicalPlan| {
        let keys = keys
            .iter()
            .enumerate()
            .map(|(place, (values, _))| values[number].clone().alias(key_name(number, place)));
        let names = needed.iter().filter(|name| rows.schema().has_column_with_unqualified_name(name));
        let columns: Vec<Expr> = keys.chain(names.map(|&name| ident(name))).collect();
        project(rows, columns)
    };
    let sides = [side(0, drawn.clone())?, side(1, filtered(other.clone(), &on_other)?)?];

    let (compared, fields): (Vec<_>, Vec<_>) =
        compared.into_iter().filter_map(|name| find(name, &sides)).unzip();
    let compared_schema = Arc::new(Schema::new(fields));
    let compared_row = one_row(Arc::new(DFSchema::try_from(Arc::clone(&compared_schema))?));
    let further = (!rest.others.is_empty())
        .then(|| lookup_step(&compared_row, &rest, &Arc::new(Schema::empty()), session));
    let (further, further_sides) = further.transpose()?.unzip();
    let texts: Vec<String> = lookup.conditions.iter().map(text_of).collect();
    let hash_lookup = HashLookup {
        shown: vec![("on", format!("[{}]", texts.join(", ")))],
        keys: keys.iter().map(|(_, data_type)| data_type.clone()).collect(),
        condition: session.create_physical_expr(condition.clone(), compared_row.schema())?,
        compared,
        compared_schema,
        further,
        output_schema: Arc::clone(output),
        output: selected()
            .map(|name| find(name, &sides).map_or(LookupColumn::Found, |found| found.0))
            .collect(),
        purpose: lookup.purpose,
        // Only all rows can show that no key repeats.
        may_read_again: !lookup.purpose.is_lookup && lookup.others.iter().all(is_repeatable),
        is_above_shards: false,
    };
    let [drawn, other] = sides;
    Ok((hash_lookup, drawn.expressions(), [vec![other], further_sides.unwrap_or_default()].concat()))
}

/// As [`hash_lookup`], for a lookup that is made within another operator.
pub(super) fn lookup_step(
    drawn: &LogicalPlan,
    lookup: &Lookup,
    output: &SchemaRef,
    session: &dyn Session,
) -> Result<(LookupStep, Vec<LogicalPlan>)> {
    let (hashed, columns, others) = hash_lookup(drawn, lookup, output, session)?;
    let columns = columns.into_iter().map(|value| session.create_physical_expr(value, drawn.schema()));
    Ok((LookupStep { lookup: Arc::new(hashed), drawn: columns.collect::<Result<_>>()? }, others))
}

/// The conditions of a lookup, by where they are checked.
#[derive(Default)]
struct Conditions {
    /// The values of the drawn row and of the other, and the type in which they are hashed.
    keys: Vec<([Expr; 2], DataType)>,
    on_other: Vec<Expr>,
    on_pairs: Vec<Expr>,
}

impl Conditions {
    fn of(drawn: &LogicalPlan, other: &LogicalPlan, conditions: impl Iterator<Item = Expr>) -> Self {
        let (mut sorted, mut on_drawn) = (Self::default(), Vec::new());
        for condition in conditions {
            if is_over(other, &condition) {
                sorted.on_other.push(condition);
            } else if is_over(drawn, &condition) {
                on_drawn.push(condition);
            } else if let Some(key) = as_key(&condition, drawn, other) {
                sorted.keys.push(key);
            } else {
                sorted.on_pairs.push(condition);
            }
        }
        // A row that fails these gets a NULL key, and so no candidates.
        let as_key = |all| ([only_if(all, lit(true)), lit(true)], DataType::Boolean);
        sorted.keys.extend(conjunction(on_drawn).map(as_key));
        sorted
    }
}

fn is_over(plan: &LogicalPlan, value: &Expr) -> bool {
    value.column_refs().iter().all(|column| plan.schema().has_column_with_unqualified_name(&column.name))
}

fn as_key(condition: &Expr, drawn: &LogicalPlan, other: &LogicalPlan) -> Option<([Expr; 2], DataType)> {
    let (a, Relation::Equal, b) = comparison(condition)? else {
        return None;
    };
    let (probe, build) = if is_over(drawn, a) { (a, b) } else { (b, a) };
    if !is_over(drawn, probe) || !is_over(other, build) {
        return None;
    }
    let types = (probe.get_type(drawn.schema()).ok()?, build.get_type(other.schema()).ok()?);
    Some(([probe.clone(), build.clone()], type_to_compare_in(&types.0, Relation::Equal, &types.1)?))
}

/// Where the column with this `name` is, and its field there.
fn find(name: &str, [drawn, other]: &[LogicalPlan; 2]) -> Option<(LookupColumn, Field)> {
    let within = |side: &LogicalPlan, matched: fn(usize) -> LookupColumn| {
        let place = side.schema().index_of_column_by_name(None, name)?;
        Some((matched(place), Field::clone(side.schema().field(place)).with_nullable(true)))
    };
    within(drawn, LookupColumn::Drawn).or_else(|| within(other, LookupColumn::Other))
}
