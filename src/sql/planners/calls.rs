//! Plans the calls of our table functions from the syntax tree.
//!
//! A table function sees neither named arguments nor CTEs. This planner sees both, and passes them on as
//! expressions.

use std::convert::Infallible;
use std::ops::ControlFlow;
use std::sync::Arc;

use arrow::array::StructArray;
use arrow::datatypes::Field;
use datafusion::common::{DFSchema, ScalarValue, TableReference, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::sql::sqlparser::ast::{
    Expr as SqlExpr, FunctionArg, FunctionArgExpr, Ident, ObjectName, TableFactor, Visit, Visitor,
};

use crate::plan::RequestTable;
use crate::rewrite::RENAMED_CALL;
use crate::sql::catalog::{Scope, parse_query, references};
use crate::sql::function::{MAX_NESTING, our_call};
use crate::sql::input::InputText;
use crate::support::logical::fold;
use crate::support::stack::with_room;

#[derive(Debug)]
pub(crate) struct CallPlanner;

impl RelationPlanner for CallPlanner {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let (
            Some((function, arguments)),
            TableFactor::Table { alias, with_ordinality, .. }
            | TableFactor::Function { alias, with_ordinality, .. },
        ) = (our_call(&relation), &relation)
        else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        if *with_ordinality {
            return Err(function.error("WITH ORDINALITY is not supported; select row_number() OVER ()"));
        }
        let mut scope =
            Scope { type_planner: context.context_provider().get_type_planner(), ..Scope::default() };
        let mut planned = Vec::new();
        for (place, argument) in arguments.iter().enumerate() {
            let argument = plan_argument(argument, context).map_err(|error| function.blame(place, error))?;
            if let Expr::Literal(value, _) = &argument
                && let Some(Some(text)) = value.try_as_str()
            {
                with_room(|| capture_tables(text, MAX_NESTING, context, &mut scope));
            }
            planned.push(argument);
        }
        planned.push(scope.into_argument());
        let source = context.context_provider().get_table_function_source(function.name(), planned)?;
        // A subquery in the WHERE would apply after the strata are drawn.
        let renames = alias.as_ref().is_some_and(|alias| !alias.columns.is_empty());
        if renames && source.get_logical_plan().is_some_and(|plan| draws_a_subset(&plan)) {
            return Err(function.error(
                "a call with group_by cannot have a list of column names, nor can one with unique or a \
                 chance for each row; name them in its inputs",
            ));
        }
        let name = TableReference::bare(if renames {
            RENAMED_CALL.to_owned()
        } else {
            format!("{}()", function.name())
        });
        let plan = LogicalPlanBuilder::scan(name, source, None)?.build()?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias.clone()))))
    }
}

fn draws_a_subset(call: &LogicalPlan) -> bool {
    RequestTable::scanned_by(call).is_some_and(|table| table.request().design.is_subset())
}

/// Turns a bare name into its text, and both forms of option into a struct literal.
fn plan_argument(argument: &FunctionArg, context: &mut dyn RelationPlannerContext) -> Result<Expr> {
    use FunctionArgExpr::Expr as Plain;
    match argument {
        FunctionArg::Unnamed(Plain(name @ (SqlExpr::Identifier(_) | SqlExpr::CompoundIdentifier(_)))) => {
            Ok(lit(name.to_string()))
        }
        FunctionArg::Unnamed(Plain(SqlExpr::Dictionary(fields))) => {
            plan_options(fields.iter().map(|field| (&field.key, &*field.value)), context)
        }
        FunctionArg::Unnamed(Plain(value)) => constant(value, context),
        FunctionArg::Named { name, arg: Plain(value), .. }
        | FunctionArg::ExprNamed { name: SqlExpr::Identifier(name), arg: Plain(value), .. } => {
            plan_options([(name, value)], context)
        }
        _ => plan_err!("expected an input such as 'R', but found {argument}"),
    }
}

fn plan_options<'a>(
    options: impl IntoIterator<Item = (&'a Ident, &'a SqlExpr)>,
    context: &mut dyn RelationPlannerContext,
) -> Result<Expr> {
    let (mut fields, mut values) = (Vec::new(), Vec::new());
    for (name, value) in options {
        match constant(value, context)? {
            Expr::Literal(value, _) => {
                fields.push(Field::new(&name.value, value.data_type(), true));
                values.push(value.to_array()?);
            }
            Expr::Column(column) => {
                return plan_err!(
                    "{name} must be a constant, but {column} is a name; put text in single quotes"
                );
            }
            // The function says why this is not a constant.
            other => return Ok(other),
        }
    }
    let options = StructArray::try_new_with_length(fields.into(), values, None, 1)?;
    Ok(lit(ScalarValue::Struct(Arc::new(options))))
}

/// Folds an argument to a literal where that is possible.
fn constant(value: &SqlExpr, context: &mut dyn RelationPlannerContext) -> Result<Expr> {
    let planned = context.sql_expr_to_logical_expr(value.clone(), &DFSchema::empty())?;
    if matches!(planned, Expr::Literal(..) | Expr::Column(_) | Expr::Placeholder(_)) {
        return Ok(planned);
    }
    fold(planned, context.context_provider().options())
}

/// Notes each name in an input that the enclosing statement can resolve, which covers its CTEs.
/// The function reports mistakes in the text, and looks up the other names.
fn capture_tables(text: &str, levels: usize, context: &mut dyn RelationPlannerContext, scope: &mut Scope) {
    let options = context.context_provider().options();
    let Ok(text) = InputText::parse(text, options.sql_parser.enable_ident_normalization) else {
        return;
    };
    let (references, mut nested) = (references(&text, options), NestedInputs::default());
    if text.is_query
        && levels > 1
        && let Ok(query) = parse_query(&text.source, options)
    {
        let ControlFlow::Continue(()) = query.visit(&mut nested);
    }
    for text in nested.0 {
        capture_tables(&text, levels - 1, context, scope);
    }
    for reference in references.unwrap_or_default() {
        let TableReference::Bare { table } = &reference else {
            continue;
        };
        let relation = TableFactor::Table {
            name: ObjectName::from(vec![Ident::with_quote('"', &**table)]),
            alias: None,
            args: None,
            with_hints: Vec::new(),
            version: None,
            with_ordinality: false,
            partitions: Vec::new(),
            json_path: None,
            sample: None,
            index_hints: Vec::new(),
        };
        if let Ok(plan) = context.plan(relation) {
            scope.tables.insert(reference.to_string(), plan);
        }
    }
}

/// The inputs of the calls inside a query argument.
#[derive(Default)]
struct NestedInputs(Vec<String>);

impl Visitor for NestedInputs {
    type Break = Infallible;

    fn pre_visit_table_factor(&mut self, relation: &TableFactor) -> ControlFlow<Infallible> {
        for argument in our_call(relation).map_or(&[][..], |(_, arguments)| arguments) {
            match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(SqlExpr::Value(text))) => {
                    self.0.extend(text.clone().into_string());
                }
                FunctionArg::Unnamed(FunctionArgExpr::Expr(SqlExpr::Identifier(name))) => {
                    self.0.push(name.to_string());
                }
                _ => {}
            }
        }
        ControlFlow::Continue(())
    }
}
