//! Walks over the syntax tree of a statement, and small pieces of such trees.

use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::error::Result;
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::sqlparser::ast::{
    Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList, FunctionArguments, Ident, ObjectName,
    OrderBy, Query, Select, SelectItem, SetExpr, Statement as SqlStatement, TableWithJoins, VisitMut,
    VisitorMut, WildcardAdditionalOptions, With,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;

use super::stack::with_room;

pub(crate) fn quoted(name: String) -> Ident {
    Ident::with_quote('"', name)
}

pub(crate) fn call(function: &str, arguments: impl Iterator<Item = Expr>) -> Expr {
    let args = arguments.map(|argument| FunctionArg::Unnamed(FunctionArgExpr::Expr(argument))).collect();
    Expr::Function(Function {
        name: ObjectName::from(vec![Ident::new(function)]),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(FunctionArgumentList {
            duplicate_treatment: None,
            args,
            clauses: Vec::new(),
        }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}

/// Visits the SQL in `statement`, which may be one of DataFusion's own kinds.
pub(crate) fn visit(statement: &mut Statement, visitor: &mut impl VisitorMut<Break = Infallible>) {
    let ControlFlow::Continue(()) = match statement {
        Statement::Statement(statement) => statement.visit(visitor),
        Statement::Explain(explain) => return visit(&mut explain.statement, visitor),
        Statement::CopyTo(copy) => match &mut copy.source {
            CopyToSource::Query(query) => query.visit(visitor),
            CopyToSource::Relation(_) => return,
        },
        Statement::CreateExternalTable(_) | Statement::Reset(_) => return,
    };
}

/// The CTEs that a `SELECT` can read: for each query around it, its `WITH` and how many of those are defined by then.
#[derive(Default)]
pub(crate) struct CteScope(Vec<(Option<With>, usize)>);

impl CteScope {
    /// `SELECT item FROM tables`, as a statement that can stand by itself.
    pub(crate) fn query_of(&self, item: SelectItem, tables: Vec<TableWithJoins>) -> Result<Statement> {
        let mut query = select(item, tables)?;
        for (with, defined) in self.0.iter().rev() {
            let mut with = with.clone();
            if let Some(with) = &mut with {
                with.cte_tables.truncate(defined + usize::from(with.recursive));
            }
            query = bare_query(with, SetExpr::Query(query.into()));
        }
        Ok(Statement::Statement(SqlStatement::Query(query.into()).into()))
    }
}

pub(crate) fn all_columns() -> SelectItem {
    SelectItem::Wildcard(WildcardAdditionalOptions::default())
}

/// `SELECT item FROM tables`.
pub(crate) fn select(item: SelectItem, tables: Vec<TableWithJoins>) -> Result<Query> {
    let template = Parser::new(&GenericDialect).try_with_sql("SELECT 1")?.parse_select()?;
    Ok(bare_query(None, SetExpr::Select(Select { projection: vec![item], from: tables, ..template }.into())))
}

fn bare_query(with: Option<With>, body: SetExpr) -> Query {
    Query {
        with,
        body: body.into(),
        order_by: None,
        limit_clause: None,
        fetch: None,
        locks: Vec::new(),
        for_clause: None,
        settings: None,
        format_clause: None,
        pipe_operators: Vec::new(),
    }
}

/// Calls `action` on each `SELECT` of `statement`, the inner ones first, with its `ORDER BY` and the CTEs that it can read.
pub(crate) fn each_select(
    statement: &mut Statement,
    action: impl FnMut(&mut Select, Option<&mut OrderBy>, &CteScope),
) {
    with_room(|| visit(statement, &mut Selects { scope: CteScope::default(), action }));
}

struct Selects<A> {
    scope: CteScope,
    action: A,
}

impl<A: FnMut(&mut Select, Option<&mut OrderBy>, &CteScope)> VisitorMut for Selects<A> {
    type Break = Infallible;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Infallible> {
        self.scope.0.push((query.with.clone(), 0));
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Infallible> {
        let mut bodies = vec![(&mut *query.body, query.order_by.as_mut())];
        while let Some((body, order)) = bodies.pop() {
            match body {
                SetExpr::Select(select) => (self.action)(select, order, &self.scope),
                SetExpr::SetOperation { left, right, .. } => {
                    bodies.extend([(&mut **right, None), (&mut **left, None)]);
                }
                _ => {}
            }
        }
        self.scope.0.pop();
        // The first queries that are visited inside a query are its CTEs.
        if let Some((_, defined)) = self.scope.0.last_mut() {
            *defined += 1;
        }
        ControlFlow::Continue(())
    }
}

/// Calls `action` on each expression of a `clause` that is in no subquery, the inner ones first.
pub(crate) fn each_own_expr(clause: &mut impl VisitMut, action: impl FnMut(&mut Expr)) {
    let ControlFlow::Continue(()) = clause.visit(&mut OwnExprs { action, subqueries: 0 });
}

struct OwnExprs<A> {
    action: A,
    /// The number of subqueries around the expression that is being visited.
    subqueries: usize,
}

impl<A: FnMut(&mut Expr)> VisitorMut for OwnExprs<A> {
    type Break = Infallible;

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<Infallible> {
        self.subqueries += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<Infallible> {
        self.subqueries -= 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, value: &mut Expr) -> ControlFlow<Infallible> {
        if self.subqueries == 0 {
            (self.action)(value);
        }
        ControlFlow::Continue(())
    }
}
