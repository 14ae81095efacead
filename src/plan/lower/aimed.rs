//! Gives a join the columns and variables for its weights or its groups.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Mul;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::{floor, log2, power};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{EmptyRelation, Expr, LogicalPlan, cast, lit, when};

use super::columns::Columns;
use crate::plan::apart::{Aim, Match, text_of};
use crate::plan::designs::{input_of_factor, input_of_groups};
use crate::plan::match_table::matching_for;
use crate::plan::provenance::provenance_of;
use crate::spec::{
    Factor, Factors, Grouping, JoinDesign, JoinSpec, Place, Sieve, SieveMatch, Weighting, is_required,
};
use crate::support::logical::{all_columns, fold, null_of, project};

/// An aim, and the join whose inputs have a column for each of its variables.
pub(super) struct Aimed<'a> {
    aim: &'a Aim,
    pub spec: JoinSpec,
    /// Each of those columns, and the type in which it is compared.
    pub columns: Vec<(Place, DataType)>,
    /// The input that has the groups.
    grouped: usize,
    /// For weights: the factor that each column is the class of.
    factors: Vec<Expr>,
}

impl<'a> Aimed<'a> {
    pub(super) fn new(aim: &'a Aim, spec: &JoinSpec) -> Result<Self> {
        let lost = || internal_datafusion_err!("no input has the columns of a design");
        let mut aimed =
            Self { aim, spec: spec.clone(), columns: Vec::new(), grouped: 0, factors: Vec::new() };
        match aim {
            Aim::Groups { keys, .. } => {
                let (input, keys) = input_of_groups(spec, keys).ok_or_else(lost)?;
                aimed.grouped = input;
                keys.into_iter().try_for_each(|(key, data_type)| aimed.add(input, key, data_type))?;
            }
            Aim::Weight { factors, weighting } => {
                for (input, factor) in by_input(factors, spec).ok_or_else(lost)? {
                    let own = spec.where_present(input, &factor).ok_or_else(lost)?;
                    aimed.add(input, class_of(&own, *weighting)?, DataType::Int32)?;
                    aimed.factors.push(factor);
                }
            }
        }
        Ok(aimed)
    }

    /// A `value` that must be computed is added to all inputs with the same rows, so that they still share a scan.
    fn add(&mut self, input: usize, value: Expr, mut data_type: DataType) -> Result<()> {
        let (plan, mut columns) =
            (self.spec.inputs[input].plan.clone(), all_columns(&self.spec.inputs[input].plan));
        let name = format!("random_join#{value}");
        let is_known =
            |column: &Expr| *column == value || column.try_as_col().is_some_and(|own| own.name == name);
        let column = columns.iter().position(is_known).unwrap_or(columns.len());
        if column == columns.len() {
            columns.push(value.alias(name));
            let (wider, provenance) = (project(plan.clone(), columns)?, provenance_of(&plan, &[]));
            for (number, other) in self.spec.inputs.iter_mut().enumerate() {
                let is_twin = provenance.is_some()
                    && other.plan == plan
                    && provenance_of(&other.plan, &[]) == provenance;
                if number == input || is_twin {
                    other.plan = wider.clone();
                }
            }
        }
        let place = Place { input, column };
        if let Some(key) = self.spec.keys.iter().find(|key| key.places.contains(&place)) {
            data_type = key.data_type.clone();
        }
        self.columns.push((place, data_type));
        Ok(())
    }

    /// What `EXPLAIN` says of it.
    pub(super) fn remarks(&self) -> Vec<(&'static str, String)> {
        let listed =
            |values: &[Expr]| format!("[{}]", values.iter().map(text_of).collect::<Vec<_>>().join(", "));
        match self.aim {
            Aim::Weight { .. } => vec![("weight", listed(&self.factors))],
            Aim::Groups { keys, quota, matches, .. } => {
                let mut remarks = vec![("group_by", listed(keys)), ("per_group", quota.rows.to_string())];
                remarks.extend(matches.iter().map(|wanted| ("match", listed(&wanted.conditions))));
                remarks
            }
        }
    }

    /// The design, and the other side of each match of its sieve.
    pub(super) fn design(
        &self,
        columns: &Columns<'_>,
        session: &dyn Session,
    ) -> Result<(JoinDesign, Vec<LogicalPlan>)> {
        match self.aim {
            Aim::Weight { weighting, .. } => {
                Ok((JoinDesign::Weighted(self.weighted(*weighting, columns, session)?), Vec::new()))
            }
            Aim::Groups { quota, matches, on_marks, .. } => {
                let sifted = conjunction(on_marks.clone())
                    .map(|predicate| sieve(predicate, matches, columns, session));
                let (sieve, others) = sifted.transpose()?.unzip();
                let variables = Vec::from_iter(BTreeSet::from_iter(columns.variables.aimed.clone()));
                let grouping = Grouping { input: self.grouped, variables, quota: *quota, sieve };
                Ok((JoinDesign::Grouped(grouping), others.unwrap_or_default()))
            }
        }
    }

    fn weighted(
        &self,
        weighting: Weighting,
        columns: &Columns<'_>,
        session: &dyn Session,
    ) -> Result<Factors> {
        let (mut factors, mut slack) = (Vec::new(), lit(1.0));
        for ((factor, (place, _)), &variable) in
            self.factors.iter().zip(&self.columns).zip(&columns.variables.aimed)
        {
            let class = class_of(factor, weighting)?;
            let is_always_there = is_required(&self.spec.links, place.input);
            let absent = if is_always_there { 0 } else { self.where_absent(class.clone(), session) };
            factors.push(Factor { input: place.input, variable, absent });
            let top = power(lit(2.0), cast(class, DataType::Float64) / lit(Factor::CLASSES_PER_BIT));
            slack = slack * (top / factor.clone());
        }
        let selection = columns.read_by([&slack])?;
        let slack =
            session.create_physical_expr(slack, &DFSchema::try_from(Arc::clone(&selection.schema))?)?;
        Ok(Factors { each: factors, slack, selection })
    }

    /// The value of `class` where all of its columns are NULL.
    fn where_absent(&self, class: Expr, session: &dyn Session) -> i32 {
        let with_nulls = class.transform_up(|part| match part.try_as_col() {
            Some(column) => {
                Ok(Transformed::yes(null_of(self.spec.schema.field_with_name(&column.name)?.data_type())))
            }
            None => Ok(Transformed::no(part)),
        });
        match with_nulls.and_then(|class| fold(class.data, session.config_options())) {
            Ok(Expr::Literal(ScalarValue::Int32(Some(class)), _)) => class,
            _ => Factor::IRREGULAR,
        }
    }
}

/// The product of the `factors` of each input that has any. Constants go to an input that every result has.
fn by_input(factors: &[Expr], spec: &JoinSpec) -> Option<BTreeMap<usize, Expr>> {
    let (varying, constants): (Vec<&Expr>, Vec<&Expr>) =
        factors.iter().partition(|factor| factor.any_column_refs());
    let inputs = varying.iter().map(|factor| input_of_factor(spec, factor)).collect::<Option<Vec<_>>>()?;
    let required =
        inputs.iter().copied().chain(0..spec.inputs.len()).find(|&input| is_required(&spec.links, input))?;
    let mut by_input: BTreeMap<usize, Vec<Expr>> = BTreeMap::new();
    for (input, factor) in
        inputs.into_iter().zip(varying).chain(constants.into_iter().map(|own| (required, own)))
    {
        by_input.entry(input).or_default().push(factor.clone());
    }
    by_input.into_iter().map(|(input, own)| Some((input, own.into_iter().reduce(Mul::mul)?))).collect()
}

/// The class whose top is the first above `factor`.
fn class_of(factor: &Expr, weighting: Weighting) -> Result<Expr> {
    let own = || factor.clone();
    let is_never_drawn = match weighting {
        Weighting::Strict => own().eq(lit(0.0)).or(own().is_null()),
        Weighting::Sorted { nulls_first, .. } => {
            // A sort tells the two zeros apart.
            let is_zero = (lit(1.0) / own()).eq(lit(f64::INFINITY));
            if nulls_first { is_zero } else { is_zero.or(own().is_null()) }
        }
    };
    let class = cast(floor(log2(own()) * lit(Factor::CLASSES_PER_BIT)), DataType::Int32) + lit(1);
    when(own().gt(lit(0.0)).and(own().lt(lit(f64::INFINITY))), class)
        .when(is_never_drawn, lit(Factor::ZERO))
        .otherwise(lit(Factor::IRREGULAR))
}

/// The sieve for a `predicate` on the marks of `matches`, and the other side of each.
fn sieve(
    predicate: Expr,
    matches: &[Match],
    columns: &Columns<'_>,
    session: &dyn Session,
) -> Result<(Sieve, Vec<LogicalPlan>)> {
    let selection =
        columns.read_by(matches.iter().flat_map(|wanted| &wanted.conditions).chain([&predicate]))?;
    let mut schema = DFSchema::try_from(Arc::clone(&selection.schema))?;
    let (mut sifted, mut others) = (Vec::new(), Vec::new());
    for wanted in matches {
        let known = EmptyRelation { produce_one_row: false, schema: Arc::new(schema.clone()) };
        let (matching, [drawn, other]) = matching_for(LogicalPlan::EmptyRelation(known), wanted, session)?;
        let drawn = drawn.expressions().into_iter().map(|value| session.create_physical_expr(value, &schema));
        sifted.push(SieveMatch { matching: Arc::new(matching), drawn: drawn.collect::<Result<_>>()? });
        others.push(other);
        let mark = vec![Field::new(&wanted.mark, DataType::Boolean, false)];
        schema = schema.join(&DFSchema::from_unqualified_fields(mark.into(), HashMap::new())?)?;
    }
    let predicate = session.create_physical_expr(predicate, &schema)?;
    Ok((Sieve { selection, matches: sifted, predicate }, others))
}
