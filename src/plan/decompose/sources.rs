//! The inputs that a decomposer has met. Each of their columns has a name of its own, by which all expressions know it.

use std::collections::{BTreeSet, HashMap};

use arrow::datatypes::DataType;
use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, lit};

use crate::plan::analysis::provenance_of;
use crate::spec::{ColumnRef, Input, Provenance};
use crate::support::logical::{all_columns, filtered, project};

#[derive(Default)]
pub(super) struct Sources {
    inputs: Vec<Source>,
    tables: Vec<Table>,
    places: HashMap<String, ColumnRef>,
}

struct Source {
    input: Input,
    table: usize,
    /// The columns of the input's plan, under the names that [`Sources`] has given them.
    columns: Vec<Expr>,
}

/// The rows that some inputs have in common. They also share what is computed from those, and so one scan.
struct Table {
    plan: LogicalPlan,
    provenance: Option<Provenance>,
    /// The columns of the plan, and then those that are computed from them.
    columns: Vec<Expr>,
}

impl Sources {
    /// Adds `input`, whose columns would like these `names`. Returns its number and its columns.
    pub(super) fn add(&mut self, input: Input, names: impl Iterator<Item = String>) -> (usize, Vec<Expr>) {
        let provenance = provenance_of(&input.plan, &[]);
        let is_same = |table: &Table| {
            provenance.is_some() && table.provenance == provenance && table.plan == input.plan
        };
        let table = self.tables.iter().position(is_same).unwrap_or(self.tables.len());
        if table == self.tables.len() {
            self.tables.push(Table {
                plan: input.plan.clone(),
                provenance,
                columns: all_columns(&input.plan),
            });
        }
        let number = self.inputs.len();
        let columns: Vec<Expr> = names
            .enumerate()
            .map(|(column, name)| self.name(name, ColumnRef { input: number, column }))
            .collect();
        self.inputs.push(Source { input, table, columns: columns.clone() });
        (number, columns)
    }

    pub(super) fn len(&self) -> usize {
        self.inputs.len()
    }

    fn name(&mut self, mut name: String, place: ColumnRef) -> Expr {
        while self.places.get(&name).is_some_and(|&known| known != place) {
            name.push('\'');
        }
        self.places.insert(name.clone(), place);
        Expr::Column(Column::new_unqualified(name))
    }

    pub(super) fn place(&self, name: &str) -> ColumnRef {
        self.places[name]
    }

    pub(super) fn described(&self, input: usize) -> &Input {
        &self.inputs[input].input
    }

    pub(super) fn inputs_of(&self, expr: &Expr) -> BTreeSet<usize> {
        expr.column_refs().iter().map(|column| self.place(&column.name).input).collect()
    }

    /// The input of `expr`, if it has just one.
    pub(super) fn sole_input(&self, expr: &Expr) -> Option<usize> {
        let inputs = self.inputs_of(expr);
        inputs.first().copied().filter(|_| inputs.len() == 1)
    }

    fn table(&self, input: usize) -> &Table {
        &self.tables[self.inputs[input].table]
    }

    /// An expression over one input, in terms of that input's plan.
    fn in_terms_of_its_plan(&self, expr: &Expr) -> Result<Expr> {
        let replaced = expr.clone().transform_up(|term| {
            let Expr::Column(column) = &term else {
                return Ok(Transformed::no(term));
            };
            let ColumnRef { input, column } = self.place(&column.name);
            Ok(Transformed::yes(self.table(input).columns[column].clone()))
        });
        Ok(replaced?.data)
    }

    /// The type of an expression over `input`.
    pub(super) fn type_of(&self, input: usize, expr: &Expr) -> Option<DataType> {
        self.in_terms_of_its_plan(expr).ok()?.get_type(self.table(input).plan.schema()).ok()
    }

    /// Whether an expression over `input` can be NULL in a row of it.
    pub(super) fn is_nullable(&self, input: usize, expr: &Expr) -> bool {
        self.in_terms_of_its_plan(expr)
            .and_then(|value| value.nullable(self.table(input).plan.schema()))
            .unwrap_or(true)
    }

    /// The column of `input` that holds `expr`, which is added if it must be computed.
    pub(super) fn column_for(&mut self, input: usize, expr: &Expr) -> Result<usize> {
        let value = self.in_terms_of_its_plan(expr)?;
        let columns = &mut self.tables[self.inputs[input].table].columns;
        Ok(columns.iter().position(|known| *known == value).unwrap_or_else(|| {
            columns.push(value);
            columns.len() - 1
        }))
    }

    /// A column that is true in each row of `input`.
    pub(super) fn presence(&mut self, input: usize) -> Result<Expr> {
        let column = self.column_for(input, &lit(true))?;
        Ok(self.name(format!("{} is present", self.described(input).label), ColumnRef { input, column }))
    }

    /// `input` with its computed columns, and only those rows that pass some `filters`.
    pub(super) fn finished(&self, input: usize, filters: impl Iterator<Item = Expr>) -> Result<Input> {
        let Table { plan, columns, .. } = self.table(input);
        let filters = filters.map(|filter| self.in_terms_of_its_plan(&filter)).collect::<Result<Vec<_>>>()?;
        let (width, mut plan) = (plan.schema().fields().len(), filtered(plan.clone(), &filters)?);
        if columns.len() > width {
            let named = |(place, column): (usize, Expr)| {
                if place < width { column } else { column.alias(format!("key#{place}")) }
            };
            plan = project(plan, columns.iter().cloned().enumerate().map(named))?;
        }
        Ok(Input { plan, ..self.described(input).clone() })
    }

    /// Some `values` of the rows of `input` that pass some `filters`. The plan does not name the input, so the two sides
    /// of a self-join may get the same.
    pub(super) fn selected(&self, input: usize, values: &[Expr], filters: &[Expr]) -> Result<LogicalPlan> {
        let restated = |exprs: &[Expr]| {
            exprs.iter().map(|expr| self.in_terms_of_its_plan(expr)).collect::<Result<Vec<_>>>()
        };
        project(filtered(self.table(input).plan.clone(), &restated(filters)?)?, restated(values)?)
    }

    /// The rows of `input`, with its own columns under their names here.
    pub(super) fn renamed(&self, input: usize) -> Result<LogicalPlan> {
        let Table { plan, columns, .. } = self.table(input);
        let names = self.inputs[input].columns.iter().filter_map(Expr::try_as_col);
        project(
            plan.clone(),
            columns.iter().zip(names).map(|(column, name)| column.clone().alias(&name.name)),
        )
    }
}
