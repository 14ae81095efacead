//! Hands a query to the guest, whose rules make its order fair. The host's own sort by `random()` is biased,
//! follows no seed, and reads a whole join before its first row. Its joins reorder a sample.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{ScalarValue, internal_datafusion_err, plan_err};
use datafusion::datasource::ViewTable;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::Expr;
use datafusion::prelude::SQLOptions;
use datafusion::sql::parser::{CopyToSource, DFParser, Statement};
use datafusion::sql::sqlparser::ast::{
    Expr as SqlExpr, Query, Statement as SqlStatement, Value, visit_expressions,
};
use futures::FutureExt;

/// The table function whose one argument is a query for the guest.
pub(crate) const FUNCTION: &str = "__random_join_query";
/// Holds the place of a stand-in while a statement is printed.
const MARK: &str = "SELECT random_join_stand_in";

/// A statement whose query may go to the guest.
pub(crate) struct Handover {
    /// The query as it was written.
    pub query: String,
    /// A query that has the guest run that one.
    pub stand_in: String,
    /// The statement, with the stand-in as its query.
    pub statement: String,
    /// Whether the query has `random()` or a call with groups, a fraction or parts, which take the guest's rules.
    pub needs_rewrite: bool,
}

impl Handover {
    /// Returns `None` unless the statement has a query with no parameter.
    pub(crate) fn of(text: &str) -> Option<Self> {
        let [mut statement] = Vec::from(DFParser::parse_sql(text).ok()?).try_into().ok()?;
        let parsed = query_of(&mut statement)?;
        let query = parsed.to_string();
        let has_parameter = has(
            parsed,
            |expr| matches!(expr, SqlExpr::Value(literal) if matches!(literal.value, Value::Placeholder(_))),
        );
        let needs_rewrite = has(parsed, |expr| is_random(expr) || leaves_rows_out(expr));
        if has_parameter {
            return None;
        }
        // Printing can change what a literal with quotes or backslashes says.
        if query_of(&mut DFParser::parse_sql(&query).ok()?.pop_front()?)? != parsed {
            return None;
        }
        let stand_in = format!("SELECT * FROM {FUNCTION}('{}')", query.replace('\'', "''"));
        *parsed = query_of(&mut DFParser::parse_sql(MARK).ok()?.pop_front()?)?.clone();
        let statement = statement.to_string();
        (statement.matches(MARK).count() == 1).then(|| Self {
            statement: statement.replace(MARK, &stand_in),
            query,
            stand_in,
            needs_rewrite,
        })
    }
}

fn query_of(statement: &mut Statement) -> Option<&mut Query> {
    match statement {
        Statement::Explain(explain) => query_of(&mut explain.statement),
        Statement::CopyTo(copy) => match &mut copy.source {
            CopyToSource::Query(query) => Some(query),
            CopyToSource::Relation(_) => None,
        },
        Statement::Statement(statement) => match &mut **statement {
            SqlStatement::Query(query) => Some(query),
            SqlStatement::CreateTable(table) => table.query.as_deref_mut(),
            SqlStatement::CreateView(view) => Some(&mut view.query),
            SqlStatement::Insert(insert) => insert.source.as_deref_mut(),
            _ => None,
        },
        _ => None,
    }
}

fn has(query: &Query, test: impl Fn(&SqlExpr) -> bool) -> bool {
    visit_expressions(
        query,
        |expr| if test(expr) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) },
    )
    .is_break()
}

/// Whether these are the options of a call that gives other rows if a filter comes first.
fn leaves_rows_out(expr: &SqlExpr) -> bool {
    let is_cut = |name: &str| {
        ["group_by", "fraction", "parts", "unique", "replace"].contains(&name.to_lowercase().as_str())
    };
    matches!(expr, SqlExpr::Dictionary(options) if options.iter().any(|option| is_cut(&option.key.value)))
}

fn is_random(expr: &SqlExpr) -> bool {
    matches!(expr, SqlExpr::Function(call) if ["random", "rand"].contains(&call.name.to_string().to_lowercase().as_str()))
}

/// The table for a call of [`FUNCTION`].
pub(crate) fn table(arguments: &[Expr], state: &SessionState) -> Result<Arc<dyn TableProvider>> {
    let Some(Some(query)) = arguments.first().and_then(Expr::as_literal).and_then(ScalarValue::try_as_str)
    else {
        return plan_err!("{FUNCTION} takes a query");
    };
    // A lookup in the host's catalog finishes where it starts.
    let plan = state.create_logical_plan(query).now_or_never();
    let plan = plan.ok_or_else(|| internal_datafusion_err!("planning had to wait"))??;
    SQLOptions::new()
        .with_allow_ddl(false)
        .with_allow_dml(false)
        .with_allow_statements(false)
        .verify_plan(&plan)?;
    // The call may be hidden in one of the host's views, so the rewrite must not wait to see it.
    let mut options = state.config_options().as_ref().clone();
    options.set("random_join.rewrite", "true")?;
    let rewritten = state.analyzer().execute_and_check(plan, &options, |_, _| {})?;
    Ok(Arc::new(ViewTable::new(rewritten, None)))
}
