//! Gives a join the columns and variables for its strata and its weights.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Mul;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::{floor, log2, power};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, cast, lit, when};

use super::columns::Columns;
use crate::plan::analysis::{provenance_of, text_of};
use crate::plan::join::{
    JoinDesign, Lookup, Stratification, WeightFactors, input_of_factor, input_of_strata,
};
use crate::plan::lower::lookup::hash_lookup;
use crate::spec::{
    ColumnRef, Factor, FilterLookup, JoinStrata, JoinWeights, LogicalJoin, LookupFilter, LookupPurpose,
    Weighting, is_required,
};
use crate::support::logical::{all_columns, fold, null_of, one_row, project};

/// The columns of a join's inputs that become variables for its design.
pub(super) struct DesignColumns<'a> {
    design: &'a JoinDesign,
    /// The class of each factor and then the keys of the strata, each with the type in which it is compared.
    pub columns: Vec<(ColumnRef, DataType)>,
    /// The factors of the weight, multiplied so that no input has more than one.
    factors: Vec<Expr>,
    /// The input that has the keys of the strata.
    stratified: usize,
}

impl<'a> DesignColumns<'a> {
    /// The inputs of `join` gain those columns that must be computed.
    pub(super) fn add_to(join: &mut LogicalJoin, design: &'a JoinDesign) -> Result<Self> {
        let lost = || internal_datafusion_err!("no input has the columns of a design");
        let (mut values, mut factors, mut stratified) = (Vec::new(), Vec::new(), 0);
        if let Some(weights) = &design.weights {
            for (input, factor) in by_input(&weights.factors, join).ok_or_else(lost)? {
                let in_input = join.where_present(input, &factor).ok_or_else(lost)?;
                values.push((input, class_of(&in_input, weights.weighting)?, DataType::Int32));
                factors.push(factor);
            }
        }
        if let Some(strata) = &design.strata {
            let (input, keys) = input_of_strata(join, &strata.keys).ok_or_else(lost)?;
            values.extend(keys.into_iter().map(|(key, data_type)| (input, key, data_type)));
            stratified = input;
        }
        let columns =
            values.into_iter().map(|(input, value, data_type)| column_for(join, input, value, data_type));
        Ok(Self { design, columns: columns.collect::<Result<_>>()?, factors, stratified })
    }

    /// What `EXPLAIN` says of the design.
    pub(super) fn remarks(&self) -> Vec<(&'static str, String)> {
        let listed =
            |values: &[Expr]| format!("[{}]", values.iter().map(text_of).collect::<Vec<_>>().join(", "));
        let mut remarks =
            Vec::from_iter(self.design.weights.as_ref().map(|_| ("weight", listed(&self.factors))));
        if let Some(Stratification { keys, quota, lookups, .. }) = &self.design.strata {
            remarks.extend([("group_by", listed(keys)), ("per_group", quota.rows.to_string())]);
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
        let Some(Stratification { quota, lookups, on_marks, .. }) = &self.design.strata else {
            return Ok(None);
        };
        let filter = conjunction(on_marks.clone())
            .map(|predicate| lookup_filter(predicate, lookups, columns, session));
        let (lookup_filter, others) = filter.transpose()?.unzip();
        let variables: BTreeSet<usize> =
            columns.variables.of_design[self.factors.len()..].iter().copied().collect();
        let strata = JoinStrata {
            input: self.stratified,
            variables: Vec::from_iter(variables),
            quota: *quota,
            lookup_filter,
        };
        Ok(Some((strata, others.unwrap_or_default())))
    }

    pub(super) fn weights(
        &self,
        join: &LogicalJoin,
        columns: &Columns<'_>,
        session: &dyn Session,
    ) -> Result<Option<JoinWeights>> {
        let Some(WeightFactors { weighting, .. }) = self.design.weights else {
            return Ok(None);
        };
        let (mut factors, mut slack) = (Vec::new(), lit(1.0));
        for ((factor, (column, _)), &variable) in
            self.factors.iter().zip(&self.columns).zip(&columns.variables.of_design)
        {
            let class = class_of(factor, weighting)?;
            let is_always_there = is_required(&join.links, column.input);
            let absent = if is_always_there { 0 } else { class_where_absent(class.clone(), join, session) };
            factors.push(Factor { input: column.input, variable, absent });
            let top = power(lit(2.0), cast(class, DataType::Float64) / lit(Factor::CLASSES_PER_BIT));
            slack = slack * (top / factor.clone());
        }
        let projection = columns.read_by([&slack])?;
        let slack =
            session.create_physical_expr(slack, &DFSchema::try_from(Arc::clone(&projection.schema))?)?;
        Ok(Some(JoinWeights { factors, slack, projection }))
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
    let class = cast(floor(log2(value()) * lit(Factor::CLASSES_PER_BIT)), DataType::Int32) + lit(1);
    when(value().gt(lit(0.0)).and(value().lt(lit(f64::INFINITY))), class)
        .when(is_never_drawn, lit(Factor::ZERO))
        .otherwise(lit(Factor::IRREGULAR))
}

/// The filter for a `predicate` on the marks of `lookups`, and the other side of each.
fn lookup_filter(
    predicate: Expr,
    lookups: &[Lookup],
    columns: &Columns<'_>,
    session: &dyn Session,
) -> Result<(LookupFilter, Vec<LogicalPlan>)> {
    let projection =
        columns.read_by(lookups.iter().flat_map(|lookup| &lookup.conditions).chain([&predicate]))?;
    let mut schema = DFSchema::try_from(Arc::clone(&projection.schema))?;
    let (mut lowered, mut others) = (Vec::new(), Vec::new());
    for lookup in lookups {
        let row = one_row(Arc::new(schema.clone()));
        let (hashed, drawn, other) =
            hash_lookup(&row, lookup, LookupPurpose::default(), &Schema::empty(), session)?;
        let drawn = drawn.into_iter().map(|value| session.create_physical_expr(value, &schema));
        lowered.push(FilterLookup { lookup: Arc::new(hashed), drawn: drawn.collect::<Result<_>>()? });
        others.push(other);
        let mark = vec![Field::new(&lookup.mark, DataType::Boolean, false)];
        schema = schema.join(&DFSchema::from_unqualified_fields(mark.into(), HashMap::new())?)?;
    }
    let predicate = session.create_physical_expr(predicate, &schema)?;
    Ok((LookupFilter { projection, lookups: lowered, predicate }, others))
}
