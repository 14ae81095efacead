//! Gives a join the columns and variables for its strata and its weights.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Add, Mul};
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::{floor, log2, power};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, cast, lit, try_cast, when};

use super::columns::Columns;
use crate::plan::analysis::{provenance_of, text_of};
use crate::plan::join::{JoinDesign, Stratification, WeightTerms, input_of_factor, input_of_strata};
use crate::plan::lower::lookup::lookup_step;
use crate::spec::{
    ColumnRef, Factor, JoinStrata, JoinWeights, LogicalJoin, RowChecks, Weighting, is_required,
};
use crate::support::logical::{all_columns, fold, null_of, one_row, project};

/// The columns of a join's inputs that become variables for its design.
pub(super) struct DesignColumns<'a> {
    design: &'a JoinDesign,
    /// The class of each factor and then the keys of the strata, each with the type in which it is compared.
    pub columns: Vec<(ColumnRef, DataType)>,
    /// The factors of each term of the weight, multiplied so that no input has more than one.
    terms: Vec<Vec<Expr>>,
    /// The input that has the keys of the strata.
    stratified: usize,
}

impl<'a> DesignColumns<'a> {
    /// The inputs of `join` gain those columns that must be computed.
    pub(super) fn add_to(join: &mut LogicalJoin, design: &'a JoinDesign) -> Result<Self> {
        let lost = || internal_datafusion_err!("no input has the columns of a design");
        let (mut values, mut terms, mut stratified) = (Vec::new(), Vec::new(), 0);
        if let Some(weights) = &design.weights {
            for factors in &weights.terms {
                let factors = by_input(factors, join).ok_or_else(lost)?;
                for (&input, factor) in &factors {
                    let in_input = join.where_present(input, factor).ok_or_else(lost)?;
                    values.push((input, class_of(&in_input, weights.weighting)?, DataType::Int32));
                }
                terms.push(factors.into_values().collect());
            }
        }
        if let Some(strata) = &design.strata {
            let (input, keys) = input_of_strata(join, &strata.keys).ok_or_else(lost)?;
            values.extend(keys.into_iter().map(|(key, data_type)| (input, key, data_type)));
            stratified = input;
        }
        let columns =
            values.into_iter().map(|(input, value, data_type)| column_for(join, input, value, data_type));
        Ok(Self { design, columns: columns.collect::<Result<_>>()?, terms, stratified })
    }

    /// What `EXPLAIN` says of the design.
    pub(super) fn remarks(&self) -> Vec<(&'static str, String)> {
        let listed =
            |values: &[Expr]| format!("[{}]", values.iter().map(text_of).collect::<Vec<_>>().join(", "));
        let terms: Vec<String> = self.terms.iter().map(|factors| listed(factors)).collect();
        let mut remarks = Vec::from_iter((!terms.is_empty()).then(|| ("weight", terms.join(" + "))));
        if let Some(Stratification { keys, quota, lookups, quota_of_row, unique, gives_sizes, .. }) =
            &self.design.strata
        {
            let per_group = quota_of_row.as_ref().map_or(quota.rows.to_string(), text_of);
            remarks.push(("group_by", listed(keys)));
            remarks.push(if *gives_sizes { ("sizes", true.to_string()) } else { ("per_group", per_group) });
            remarks.extend((!unique.is_empty()).then(|| ("unique", listed(unique))));
            remarks.extend(lookups.iter().map(|lookup| ("match", listed(&lookup.conditions))));
        }
        remarks
    }

    /// The strata of the join, and the other side of each lookup that decides which rows count.
    pub(super) fn strata(
        &self,
        columns: &Columns<'_>,
        session: &dyn Session,
    ) -> Result<Option<(JoinStrata, Vec<LogicalPlan>)>> {
        let Some(strata @ &Stratification { quota, gives_sizes, .. }) = self.design.strata.as_ref() else {
            return Ok(None);
        };
        let has_checks =
            !strata.on_marks.is_empty() || strata.quota_of_row.is_some() || !strata.unique.is_empty();
        let (checks, others) = has_checks.then(|| row_checks(strata, columns, session)).transpose()?.unzip();
        let factors = self.terms.iter().map(Vec::len).sum();
        let variables: BTreeSet<usize> = columns.variables.of_design[factors..].iter().copied().collect();
        let strata = JoinStrata {
            input: self.stratified,
            variables: Vec::from_iter(variables),
            quota,
            gives_sizes,
            checks,
        };
        Ok(Some((strata, others.unwrap_or_default())))
    }

    pub(super) fn weights(
        &self,
        join: &LogicalJoin,
        columns: &Columns<'_>,
        session: &dyn Session,
    ) -> Result<Option<JoinWeights>> {
        let Some(WeightTerms { weight, weighting, .. }) = &self.design.weights else {
            return Ok(None);
        };
        let mut variables = self.columns.iter().zip(&columns.variables.of_design);
        // Each factor of a single product is divided out by itself, which is what order version 1 rounds like.
        let is_product = self.terms.len() == 1;
        let (mut terms, mut products) = (Vec::new(), Vec::new());
        for factors in &self.terms {
            let (mut term, mut product) = (Vec::new(), lit(1.0));
            for (factor, ((column, _), &variable)) in factors.iter().zip(&mut variables) {
                let class = class_of(factor, *weighting)?;
                let is_always_there = is_required(&join.links, column.input);
                let absent =
                    if is_always_there { 0 } else { class_where_absent(class.clone(), join, session) };
                term.push(Factor { input: column.input, variable, absent });
                let top = power(lit(2.0), cast(class, DataType::Float64) / lit(Factor::CLASSES_PER_BIT));
                product = product * if is_product { top / factor.clone() } else { top };
            }
            terms.push(term);
            products.push(product);
        }
        let sum = products.into_iter().reduce(Add::add).unwrap_or(lit(1.0));
        let slack = if is_product { sum } else { sum / weight.clone() };
        let projection = columns.read_by([&slack])?;
        let slack =
            session.create_physical_expr(slack, &DFSchema::try_from(Arc::clone(&projection.schema))?)?;
        Ok(Some(JoinWeights { terms, slack, projection }))
    }
}

/// The column of `input` that holds `value`, and the type in which it is compared. A value that must be computed is added
/// to all inputs with the same rows, so that they still share a scan.
fn column_for(
    join: &mut LogicalJoin,
    input: usize,
    value: Expr,
    data_type: DataType,
) -> Result<(ColumnRef, DataType)> {
    let (plan, mut columns) = (join.inputs[input].plan.clone(), all_columns(&join.inputs[input].plan));
    let name = format!("random_join#{value}");
    let is_known =
        |known: &Expr| *known == value || known.try_as_col().is_some_and(|column| column.name == name);
    let column = ColumnRef { input, column: columns.iter().position(is_known).unwrap_or(columns.len()) };
    if column.column == columns.len() {
        columns.push(value.alias(name));
        let (wider, provenance) = (project(plan.clone(), columns)?, provenance_of(&plan, &[]));
        for (number, other) in join.inputs.iter_mut().enumerate() {
            let is_twin =
                provenance.is_some() && other.plan == plan && provenance_of(&other.plan, &[]) == provenance;
            if number == input || is_twin {
                other.plan = wider.clone();
            }
        }
    }
    let key = join.keys.iter().find(|key| key.places.contains(&column));
    Ok((column, key.map_or(data_type, |key| key.data_type.clone())))
}

/// The value of `class` where all of its columns are NULL.
fn class_where_absent(class: Expr, join: &LogicalJoin, session: &dyn Session) -> i32 {
    let with_nulls = class.transform_up(|term| match term.try_as_col() {
        Some(column) => Ok(Transformed::yes(null_of(join.schema.field_with_name(&column.name)?.data_type()))),
        None => Ok(Transformed::no(term)),
    });
    match with_nulls.and_then(|class| fold(class.data, session.config_options())) {
        Ok(Expr::Literal(ScalarValue::Int32(Some(class)), _)) => class,
        _ => Factor::IRREGULAR,
    }
}

/// The product of the `factors` of each input that has any. Constants go to an input that every result has.
fn by_input(factors: &[Expr], join: &LogicalJoin) -> Option<BTreeMap<usize, Expr>> {
    let (varying, constants): (Vec<&Expr>, Vec<&Expr>) =
        factors.iter().partition(|factor| factor.any_column_refs());
    let inputs = varying.iter().map(|factor| input_of_factor(join, factor)).collect::<Option<Vec<_>>>()?;
    let required =
        inputs.iter().copied().chain(0..join.inputs.len()).find(|&input| is_required(&join.links, input))?;
    let mut by_input: BTreeMap<usize, Vec<Expr>> = BTreeMap::new();
    for (input, factor) in
        inputs.into_iter().zip(varying).chain(constants.into_iter().map(|constant| (required, constant)))
    {
        by_input.entry(input).or_default().push(factor.clone());
    }
    by_input
        .into_iter()
        .map(|(input, factors)| Some((input, factors.into_iter().reduce(Mul::mul)?)))
        .collect()
}

/// The class whose top is the first above `factor`.
fn class_of(factor: &Expr, weighting: Weighting) -> Result<Expr> {
    let value = || factor.clone();
    let is_never_drawn = match weighting {
        Weighting::Strict => value().eq(lit(0.0)).or(value().is_null()),
        Weighting::Sorted { nulls_first, .. } => {
            // A sort tells the two zeros apart.
            let is_zero = (lit(1.0) / value()).eq(lit(f64::INFINITY));
            if nulls_first { is_zero } else { is_zero.or(value().is_null()) }
        }
    };
    // A constant is folded even in a branch that is not taken.
    let class = try_cast(floor(log2(value()) * lit(Factor::CLASSES_PER_BIT)), DataType::Int32) + lit(1);
    when(value().gt(lit(0.0)).and(value().lt(lit(f64::INFINITY))), class)
        .when(is_never_drawn, lit(Factor::ZERO))
        .otherwise(lit(Factor::IRREGULAR))
}

/// What the join evaluates on drawn rows for these `strata`, and the other sides of its lookups.
fn row_checks(
    strata: &Stratification,
    columns: &Columns<'_>,
    session: &dyn Session,
) -> Result<(RowChecks, Vec<LogicalPlan>)> {
    let Stratification { lookups, on_marks, quota_of_row, unique, .. } = strata;
    let conditions = lookups.iter().flat_map(|lookup| &lookup.conditions);
    let values: Vec<&Expr> = conditions.chain(on_marks).chain(quota_of_row).chain(unique).collect();
    let projection = columns.read_by(values.iter().copied())?;
    let is_read = |field: &Field| {
        values.iter().flat_map(|value| value.column_refs()).any(|column| column.name == *field.name())
    };
    let mut schema = DFSchema::try_from(Arc::clone(&projection.schema))?;
    let (mut steps, mut others) = (Vec::new(), Vec::new());
    for lookup in lookups {
        let added = Arc::new(Schema::new(lookup.added_fields().filter(is_read).collect::<Vec<_>>()));
        let (step, sides) = lookup_step(&one_row(Arc::new(schema.clone())), lookup, &added, session)?;
        steps.push(step);
        others.extend(sides);
        schema = schema.join(&DFSchema::try_from(added)?)?;
    }
    let physical = |value: &Expr| session.create_physical_expr(value.clone(), &schema);
    let checks = RowChecks {
        projection,
        lookups: steps,
        predicate: physical(&conjunction(on_marks.clone()).unwrap_or(lit(true)))?,
        quota: quota_of_row.as_ref().map(physical).transpose()?,
        unique: unique.iter().map(physical).collect::<Result<_>>()?,
        is_only_quota: on_marks.is_empty() && unique.is_empty(),
    };
    Ok((checks, others))
}
