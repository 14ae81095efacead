//! The queries in a statement whose plans Python cannot see, so that it can plan them by themselves.
//!
//! Planning `CREATE TABLE AS` or `PREPARE` leaves no plan behind, and the plan of a subquery in an
//! expression has no Python type.

use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::sql::parser::{CopyToSource, DFParser, Statement};
use datafusion::sql::sqlparser::ast::{
    Expr, Query, SetExpr, Statement as SqlStatement, Visit, Visitor, With,
};

/// Planning any of them has no effect.
pub(crate) fn hidden_queries(text: &str) -> Vec<String> {
    let mut finder = Finder::default();
    for statement in &DFParser::parse_sql(text).unwrap_or_default() {
        let ControlFlow::Continue(()) = visit_statement(statement, &mut finder);
    }
    finder.found
}

/// Visits the SQL in `statement`, which may be one of DataFusion's own kinds.
pub(crate) fn visit_statement<V: Visitor>(statement: &Statement, visitor: &mut V) -> ControlFlow<V::Break> {
    match statement {
        Statement::Statement(statement) => statement.visit(visitor),
        Statement::Explain(explain) => visit_statement(&explain.statement, visitor),
        Statement::CopyTo(copy) => match &copy.source {
            CopyToSource::Query(query) => query.visit(visitor),
            CopyToSource::Relation(_) => ControlFlow::Continue(()),
        },
        _ => ControlFlow::Continue(()),
    }
}

#[derive(Default)]
struct Finder {
    /// The `WITH` of each query around the node that is being visited, the outermost first.
    scopes: Vec<Option<With>>,
    /// The expressions around it.
    expressions: usize,
    found: Vec<String>,
}

impl Visitor for Finder {
    type Break = Infallible;

    fn pre_visit_statement(&mut self, statement: &SqlStatement) -> ControlFlow<Infallible> {
        match statement {
            SqlStatement::CreateTable(table) => {
                self.found.extend(table.query.iter().map(ToString::to_string));
            }
            SqlStatement::Prepare { statement, .. }
                if matches!(**statement, SqlStatement::Query(_) | SqlStatement::Insert(_)) =>
            {
                self.found.push(statement.to_string());
            }
            SqlStatement::Query(query) => self.found.extend(without_into(query)),
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<Infallible> {
        if self.expressions > 0 {
            let mut text = query.to_string();
            for with in self.scopes.iter().rev().flatten() {
                text = format!("{with} SELECT * FROM ({text})");
            }
            // The outer query keeps even a stray `INTO` from being carried out.
            self.found.push(format!("SELECT * FROM ({text})"));
        }
        self.scopes.push(query.with.clone());
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &Query) -> ControlFlow<Infallible> {
        self.scopes.pop();
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, _: &Expr) -> ControlFlow<Infallible> {
        self.expressions += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, _: &Expr) -> ControlFlow<Infallible> {
        self.expressions -= 1;
        ControlFlow::Continue(())
    }
}

/// The query of `SELECT ... INTO`.
fn without_into(query: &Query) -> Option<String> {
    let mut query = query.clone();
    let SetExpr::Select(select) = &mut *query.body else {
        return None;
    };
    select.into.take()?;
    Some(query.to_string())
}
