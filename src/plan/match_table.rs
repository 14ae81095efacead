//! Drawn rows and their matches as one table, so that each side is asked only for the columns that are needed.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, TableType, ident, lit};
use datafusion::physical_plan::ExecutionPlan;
use renum::Relation;

use super::apart::{Match, comparison, text_of, type_to_compare_in};
use super::children::{ChildPlanner, likely_limit};
use super::scan::{Wanted, unique_scan};
use crate::exec::operator_for;
use crate::spec::{Matched, Matching, Purpose};
use crate::support::logical::{filtered, only_if, project};

/// The `drawn` rows in their order, each with the mark of its match. For a lookup, the columns of the match
/// come before that.
pub(super) fn with_matches(drawn: LogicalPlan, wanted: Match, purpose: Purpose) -> Result<LogicalPlan> {
    unique_scan(Arc::new(MatchTable::new(drawn, wanted, purpose)))
}

/// How to find out which `drawn` rows have a match, and its two sides. The first is a projection of those rows.
pub(super) fn matching_for(
    drawn: LogicalPlan,
    wanted: &Match,
    session: &dyn Session,
) -> Result<(Matching, [LogicalPlan; 2])> {
    MatchTable::new(drawn, wanted.clone(), Purpose::default()).matching(&Schema::empty(), session)
}

#[derive(Debug)]
struct MatchTable {
    drawn: LogicalPlan,
    wanted: Match,
    purpose: Purpose,
    schema: SchemaRef,
}

/// The conditions of a match, by where they are checked.
#[derive(Default)]
struct Conditions {
    /// The values of the drawn row and of the other, and the type in which they are hashed.
    keys: Vec<([Expr; 2], DataType)>,
    on_other: Vec<Expr>,
    on_pairs: Vec<Expr>,
}

fn is_over(plan: &LogicalPlan, value: &Expr) -> bool {
    value.column_refs().iter().all(|column| plan.schema().has_column_with_unqualified_name(&column.name))
}

impl MatchTable {
    fn new(drawn: LogicalPlan, wanted: Match, purpose: Purpose) -> Self {
        let own = drawn.schema().fields().iter().map(|field| Field::clone(field));
        let others =
            wanted.other.schema().fields().iter().map(|field| Field::clone(field).with_nullable(true));
        let mark = Field::new(&wanted.mark, DataType::Boolean, false);
        let fields: Vec<Field> = own.chain(others.filter(|_| purpose.is_lookup)).chain([mark]).collect();
        Self { drawn, wanted, purpose, schema: Arc::new(Schema::new(fields)) }
    }

    /// The matching whose output has this `schema`, and its two sides.
    fn matching(&self, schema: &Schema, session: &dyn Session) -> Result<(Matching, [LogicalPlan; 2])> {
        let conditions = self.conditions();
        // Equal hashes only suggest equal keys.
        let equalities =
            (0..conditions.keys.len()).map(|place| ident(key_name(0, place)).eq(ident(key_name(1, place))));
        let condition =
            conjunction(equalities.chain(conditions.on_pairs.iter().cloned())).unwrap_or(lit(true));
        let compared: BTreeSet<&str> =
            condition.column_refs().into_iter().map(|column| column.name.as_str()).collect();
        let selected = || schema.fields().iter().map(|field| field.name().as_str());
        let sides = self.sides(&conditions, &compared.iter().copied().chain(selected()).collect())?;

        let (compared, fields): (Vec<_>, Vec<_>) =
            compared.into_iter().filter_map(|name| find(name, &sides)).unzip();
        let compared_schema = Arc::new(Schema::new(fields));
        let texts: Vec<String> = self.wanted.conditions.iter().map(text_of).collect();
        let matching = Matching {
            shown: vec![("on", format!("[{}]", texts.join(", ")))],
            keys: conditions.keys.iter().map(|(_, data_type)| data_type.clone()).collect(),
            condition: session.create_physical_expr(
                condition.clone(),
                &DFSchema::try_from(Arc::clone(&compared_schema))?,
            )?,
            compared,
            compared_schema,
            output: selected()
                .map(|name| find(name, &sides).map_or(Matched::Found, |found| found.0))
                .collect(),
            purpose: self.purpose,
        };
        Ok((matching, sides))
    }

    fn conditions(&self) -> Conditions {
        let (mut sorted, mut gates) = (Conditions::default(), Vec::new());
        for condition in self.wanted.conditions.iter().cloned() {
            if is_over(&self.wanted.other, &condition) {
                sorted.on_other.push(condition);
            } else if is_over(&self.drawn, &condition) {
                gates.push(condition);
            } else if let Some(key) = self.as_key(&condition) {
                sorted.keys.push(key);
            } else {
                sorted.on_pairs.push(condition);
            }
        }
        // A row that fails these gets a NULL key, and so no candidates.
        sorted.keys.extend(
            conjunction(gates).map(|gate| ([only_if(gate, lit(true)), lit(true)], DataType::Boolean)),
        );
        sorted
    }

    fn as_key(&self, condition: &Expr) -> Option<([Expr; 2], DataType)> {
        let (a, Relation::Equal, b) = comparison(condition)? else {
            return None;
        };
        let (own, theirs) = if is_over(&self.drawn, a) { (a, b) } else { (b, a) };
        if !is_over(&self.drawn, own) || !is_over(&self.wanted.other, theirs) {
            return None;
        }
        let types =
            (own.get_type(self.drawn.schema()).ok()?, theirs.get_type(self.wanted.other.schema()).ok()?);
        Some(([own.clone(), theirs.clone()], type_to_compare_in(&types.0, Relation::Equal, &types.1)?))
    }

    /// Each side, with its keys first and then those of its columns that are `needed`.
    fn sides(&self, conditions: &Conditions, needed: &BTreeSet<&str>) -> Result<[LogicalPlan; 2]> {
        let side = |number: usize, rows: LogicalPlan| {
            let keys = conditions.keys.iter().enumerate();
            let keys = keys.map(|(place, (values, _))| values[number].clone().alias(key_name(number, place)));
            let own = needed.iter().filter(|name| rows.schema().has_column_with_unqualified_name(name));
            let columns: Vec<Expr> = keys.chain(own.map(|&name| ident(name))).collect();
            project(rows, columns)
        };
        Ok([
            side(0, self.drawn.clone())?,
            side(1, filtered(self.wanted.other.clone(), &conditions.on_other)?)?,
        ])
    }
}

fn key_name(side: usize, place: usize) -> String {
    format!("match#key#{side}#{place}")
}

/// Where the column with this `name` is, and its field there.
fn find(name: &str, [drawn, other]: &[LogicalPlan; 2]) -> Option<(Matched, Field)> {
    let within = |side: &LogicalPlan, matched: fn(usize) -> Matched| {
        let place = side.schema().index_of_column_by_name(None, name)?;
        Some((matched(place), Field::clone(side.schema().field(place)).with_nullable(true)))
    };
    within(drawn, Matched::Drawn).or_else(|| within(other, Matched::Other))
}

#[async_trait]
impl TableProvider for MatchTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let schema =
            Arc::new(self.schema.project(&Wanted::new(projection, filters, limit).columns(&self.schema))?);
        let (matching, [drawn, other]) = self.matching(&schema, session)?;
        let drawn = LogicalPlanBuilder::new(drawn).limit(0, limit)?.build()?;
        let drawn = ChildPlanner::expecting(likely_limit(session), session)?.plan_child(&drawn).await?;
        let other = ChildPlanner::new(session)?.plan_child(&other).await?;
        Ok(operator_for(matching, vec![drawn, other], schema, session.config().target_partitions()))
    }
}
