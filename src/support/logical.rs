//! Small questions about DataFusion's logical plans and expressions, and small changes to them.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::catalog::cte_worktable::CteWorkTable;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, DFSchemaRef, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::functions::math::random::RandomFunc;
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::type_coercion::binary::binary_numeric_coercion;
use datafusion::logical_expr::utils::{conjunction, merge_schema};
use datafusion::logical_expr::{
    BinaryExpr, Case, Cast, EmptyRelation, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator,
    Projection, Subquery, Window, binary_expr, cast, lit,
};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;

/// Returns the subquery that `expr` itself runs, and none of a subexpression.
pub(crate) fn subquery_of(expr: &Expr) -> Option<&Subquery> {
    match expr {
        Expr::Exists(exists) => Some(&exists.subquery),
        Expr::InSubquery(within) => Some(&within.subquery),
        Expr::SetComparison(comparison) => Some(&comparison.subquery),
        Expr::ScalarSubquery(subquery) => Some(subquery),
        _ => None,
    }
}

/// Whether `test` holds for `expr` or one of its subexpressions.
pub(crate) fn any_subexpr(expr: &Expr, test: impl Fn(&Expr) -> bool) -> bool {
    expr.exists(|subexpr| Ok(test(subexpr))).unwrap_or(true)
}

/// The number of nodes in the tree of `expr`.
pub(crate) fn size_of_expr(expr: &Expr) -> usize {
    let mut size = 0;
    let counted = expr.apply(|_| {
        size += 1;
        Ok(TreeNodeRecursion::Continue)
    });
    counted.map_or(usize::MAX, |_| size)
}

/// Whether `test` holds for a node of `plan` or of its subqueries.
pub(crate) fn any_node(plan: &LogicalPlan, test: &dyn Fn(&LogicalPlan) -> bool) -> bool {
    let visited = plan.apply_with_subqueries(|node| Ok(stop_if(test(node))));
    !matches!(visited, Ok(TreeNodeRecursion::Continue))
}

/// Whether `test` holds for one of the expressions of `node` itself.
pub(crate) fn any_own_expr(node: &LogicalPlan, test: impl Fn(&Expr) -> bool) -> bool {
    let visited = node.apply_expressions(|expr| Ok(stop_if(test(expr))));
    !matches!(visited, Ok(TreeNodeRecursion::Continue))
}

/// Whether `test` holds for an expression of `plan` or of its subqueries.
pub(crate) fn any_expr(plan: &LogicalPlan, test: fn(&Expr) -> bool) -> bool {
    any_node(plan, &|node| any_own_expr(node, test))
}

fn stop_if(found: bool) -> TreeNodeRecursion {
    if found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue }
}

pub(crate) fn has_placeholder(expr: &Expr) -> bool {
    any_subexpr(expr, |subexpr| matches!(subexpr, Expr::Placeholder(_)))
}

pub(crate) fn has_subquery(expr: &Expr) -> bool {
    any_subexpr(expr, |subexpr| subquery_of(subexpr).is_some())
}

/// Whether `expr` is DataFusion's `random()`, and not another function of that name.
pub(crate) fn is_random(expr: &Expr) -> bool {
    matches!(unaliased(expr), Expr::ScalarFunction(call) if call.func.inner().is::<RandomFunc>())
}

pub(crate) fn has_random(expr: &Expr) -> bool {
    any_subexpr(expr, is_random)
}

/// Whether `plan` or one of its subqueries has a join.
pub(crate) fn has_join(plan: &LogicalPlan) -> bool {
    any_node(plan, &|node| matches!(node, LogicalPlan::Join(_)))
}

/// Whether `expr` calls a function that only a scan of files can evaluate.
pub(crate) fn asks_its_file(expr: &Expr) -> bool {
    let asks = |name: &str| matches!(name, "input_file_name" | "file_row_index");
    any_subexpr(expr, |subexpr| matches!(subexpr, Expr::ScalarFunction(call) if asks(call.name())))
}

/// Whether `plan` reads the last step of a recursive CTE that is defined around it and not in it.
pub(crate) fn reads_enclosing_recursion(plan: &LogicalPlan) -> bool {
    any_node(plan, &|node| {
        let LogicalPlan::TableScan(scan) = node else {
            return false;
        };
        let table = source_as_provider(&scan.source).ok();
        table.as_ref().and_then(|table| table.downcast_ref::<CteWorkTable>()).is_some_and(|table| {
            !any_node(
                plan,
                &|node| matches!(node, LogicalPlan::RecursiveQuery(query) if query.name == table.name()),
            )
        })
    })
}

/// Whether `node` makes at most one row of each row, whatever the other rows are.
pub(crate) fn is_row_wise(node: &LogicalPlan) -> bool {
    matches!(node, LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_))
}

/// A plan that has only a `schema`, over which expressions can be resolved.
pub(crate) fn one_row(schema: DFSchemaRef) -> LogicalPlan {
    LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: true, schema })
}

/// The column of `plan` at `place`.
pub(crate) fn column_at(plan: &LogicalPlan, place: usize) -> Expr {
    Expr::Column(Column::from(plan.schema().qualified_field(place)))
}

pub(crate) fn last_column(plan: &LogicalPlan) -> Expr {
    column_at(plan, plan.schema().fields().len() - 1)
}

pub(crate) fn all_columns(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().columns().into_iter().map(Expr::Column).collect()
}

/// Projects `input` to `columns`, as they are. DataFusion's builder would first look up their names.
pub(crate) fn project(
    input: LogicalPlan,
    columns: impl IntoIterator<Item = impl Into<Expr>>,
) -> Result<LogicalPlan> {
    let columns = columns.into_iter().map(Into::into).collect();
    Projection::try_new(columns, Arc::new(input)).map(LogicalPlan::Projection)
}

/// The rows of `plan` that satisfy all `predicates`.
pub(crate) fn filtered(plan: LogicalPlan, predicates: &[Expr]) -> Result<LogicalPlan> {
    match conjunction(predicates.iter().cloned()) {
        Some(predicate) => LogicalPlanBuilder::new(plan).filter(predicate)?.build(),
        None => Ok(plan),
    }
}

/// The innermost name under which `plan` reads its rows.
pub(crate) fn label_of(plan: &LogicalPlan) -> &str {
    let mut label = "query";
    for node in std::iter::successors(Some(plan), |node| is_row_wise(node).then(|| node.inputs()[0])) {
        match node {
            LogicalPlan::SubqueryAlias(named) => label = named.alias.table(),
            LogicalPlan::TableScan(scan) if label == "query" => label = scan.table_name.table(),
            _ => {}
        }
    }
    label
}

pub(crate) fn null_of(data_type: &DataType) -> Expr {
    ScalarValue::try_from(data_type).map_or_else(|_| cast(lit(ScalarValue::Null), data_type.clone()), lit)
}

/// `value` where `condition` is true, and NULL elsewhere.
pub(crate) fn only_if(condition: Expr, value: Expr) -> Expr {
    Expr::Case(Case::new(None, vec![(condition.into(), value.into())], None))
}

/// Whether `call` is an aggregate function whose result does not depend on the order of its rows.
pub(crate) fn ignores_order(call: &Expr) -> bool {
    // DataFusion does not say of these two that they are indifferent to order.
    matches!(unaliased(call), Expr::AggregateFunction(call)
        if call.func.order_sensitivity().is_insensitive() || ["count", "avg"].contains(&call.func.name()))
}

/// Whether `call` is `count(*)`.
pub(crate) fn counts_rows(call: &Expr) -> bool {
    let Expr::AggregateFunction(AggregateFunction { func, params }) = unaliased(call) else { return false };
    let is_constant = |value: &Expr| matches!(value, Expr::Literal(value, _) if !value.is_null());
    func.name() == "count"
        && !params.distinct
        && params.filter.is_none()
        && params.args.iter().all(is_constant)
}

/// The window functions of `window`, in the order of its last columns.
pub(crate) fn calls_of(window: &Window) -> Vec<WindowFunction> {
    let call = |expr| match unaliased(expr) {
        Expr::WindowFunction(call) => Some((**call).clone()),
        _ => None,
    };
    window.window_expr.iter().filter_map(call).collect()
}

/// Whether DataFusion sorts the rows of `window`.
pub(crate) fn sorts(window: &Window) -> bool {
    calls_of(window)
        .iter()
        .any(|call| !call.params.order_by.is_empty() || !call.params.partition_by.is_empty())
}

pub(crate) fn unaliased(expr: &Expr) -> &Expr {
    match expr {
        Expr::Alias(alias) => unaliased(&alias.expr),
        other => other,
    }
}

/// `value`, under the qualified name of `column`.
pub(crate) fn named_as(value: Expr, column: Column) -> Expr {
    value.alias_qualified(column.relation, column.name)
}

/// The columns of `plan`, of which the first get these `names`.
pub(crate) fn renamed(plan: &LogicalPlan, names: Vec<Column>) -> Vec<Expr> {
    let mut columns = all_columns(plan);
    for (value, name) in columns.iter_mut().zip(names) {
        *value = named_as(value.clone(), name);
    }
    columns
}

/// The columns of `plan` under names that differ without qualifiers, as those of a table must.
pub(crate) fn numbered_columns(plan: &LogicalPlan) -> Vec<Expr> {
    all_columns(plan).into_iter().enumerate().map(|(place, value)| value.alias(format!("#{place}"))).collect()
}

/// Replaces each column of `schema` in `expr` by the expression at its place in `values`.
pub(crate) fn substitute(expr: Expr, schema: &DFSchema, values: &[Expr]) -> Result<Expr> {
    let replaced = expr.transform_up(|subexpr| match subexpr {
        Expr::Column(column) => Ok(Transformed::yes(values[schema.index_of_column(&column)?].clone())),
        Expr::Alias(alias) => Ok(Transformed::yes(*alias.expr)),
        other => Ok(Transformed::no(other)),
    });
    Ok(replaced?.data)
}

/// Rebuilds `node`, which has one input, over another `input`, and recomputes its schema.
pub(crate) fn with_input(node: &LogicalPlan, input: &LogicalPlan) -> Result<LogicalPlan> {
    node.clone().map_children(|_| Ok(Transformed::yes(input.clone())))?.data.recompute_schema()
}

/// `expr` with the casts that its operators and functions need.
pub(crate) fn coerced(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    ExprSimplifier::new(SimplifyContext::builder().build()).coerce(expr, schema)
}

/// The value of a constant that is a number.
pub(crate) fn as_float(constant: &Expr, options: &ConfigOptions) -> Option<f64> {
    if constant.any_column_refs()
        || constant.contains_outer()
        || constant.is_volatile()
        || has_subquery(constant)
    {
        return None;
    }
    match fold(cast(constant.clone(), DataType::Float64), options).ok()? {
        Expr::Literal(ScalarValue::Float64(value), _) => value,
        _ => None,
    }
}

/// Evaluates the constant subexpressions of an expression that has no columns.
pub(crate) fn fold(expr: Expr, options: &ConfigOptions) -> Result<Expr> {
    let context = SimplifyContext::builder().with_config_options(Arc::new(options.clone()));
    let simplifier = ExprSimplifier::new(context.with_current_time().build());
    simplifier.simplify(simplifier.coerce(expr, &DFSchema::empty())?)
}

/// Whether a cast between these numeric types changes no value by more than a `DOUBLE` would.
pub(crate) fn keeps_every_value(from: &DataType, to: &DataType) -> bool {
    let is_common = || binary_numeric_coercion(from, to).as_ref() == Some(to);
    *to == DataType::Float64 || from == to || (from.is_integer() && is_common())
}

/// Takes each sum and product of integers at the top of `value` in floats, where it cannot wrap around.
pub(crate) fn without_overflow(value: Expr, schema: &DFSchema) -> Result<Expr> {
    let data_type = value.get_type(schema)?;
    let is_integer_or_double = data_type.is_integer() || data_type == DataType::Float64;
    let as_float =
        |subexpr: Box<Expr>| without_overflow(*subexpr, schema)?.cast_to(&DataType::Float64, schema);
    Ok(match value {
        Expr::BinaryExpr(BinaryExpr { left, op, right })
            if (matches!(op, Operator::Multiply | Operator::Plus) && is_integer_or_double)
                || (op == Operator::Divide && data_type == DataType::Float64) =>
        {
            binary_expr(as_float(left)?, op, as_float(right)?)
        }
        Expr::ScalarFunction(mut call)
            if ["power", "sqrt"].contains(&call.name()) && data_type == DataType::Float64 =>
        {
            call.args[0] = as_float(call.args[0].clone().into())?;
            Expr::ScalarFunction(call)
        }
        Expr::Cast(Cast { expr, .. })
            if is_integer_or_double && keeps_every_value(&expr.get_type(schema)?, &data_type) =>
        {
            as_float(expr)?
        }
        other => other,
    })
}

/// The aliases at the top of `plan`, the outermost first, and what they name.
pub(crate) fn under_aliases(mut plan: &LogicalPlan) -> (Vec<&LogicalPlan>, &LogicalPlan) {
    let mut aliases = Vec::new();
    while let LogicalPlan::SubqueryAlias(alias) = plan {
        aliases.push(plan);
        plan = &alias.input;
    }
    (aliases, plan)
}

/// Applies `replace` to each subexpression of `node` that `is_candidate`, the innermost first. `replace` is
/// given the columns that the subexpression can read, and must keep its type. The node's columns keep their
/// names.
pub(crate) fn map_subexprs(
    node: LogicalPlan,
    is_candidate: impl Fn(&Expr) -> bool,
    replace: impl Fn(&Expr, &DFSchema) -> Result<Option<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    // The filters of a scan have been through the optimizer.
    if matches!(node, LogicalPlan::TableScan(_))
        || !any_own_expr(&node, |expr| any_subexpr(expr, &is_candidate))
    {
        return Ok(Transformed::no(node));
    }
    let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
    let replace_in = |expr: Expr| {
        let name = names.save(&expr);
        let replaced = expr.transform_up(|subexpr| {
            let replacement = if is_candidate(&subexpr) { replace(&subexpr, &schema)? } else { None };
            Ok(replacement.map_or(Transformed::no(subexpr), Transformed::yes))
        })?;
        Ok(replaced.update_data(|expr| name.restore(expr)))
    };
    // Each member of a grouping set is a column.
    node.map_expressions(|expr| {
        if matches!(expr, Expr::GroupingSet(_)) { expr.map_children(replace_in) } else { replace_in(expr) }
    })
}

/// Returns the direct children of `expr`.
pub(crate) fn operands_of(expr: &Expr) -> Vec<&Expr> {
    let mut operands = Vec::new();
    let listed = expr.apply_children(|operand| {
        operands.push(operand);
        Ok(TreeNodeRecursion::Continue)
    });
    listed.map(|_| operands).unwrap_or_default()
}
