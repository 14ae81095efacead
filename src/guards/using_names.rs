//! An outer join by `USING` or `NATURAL` gives NULL for its key.
//!
//! For `*`, DataFusion takes the key of the table whose name sorts first, and for the bare name that of the first table. A plan
//! no longer tells these from a column that was written with its table, so both are spelled out in the syntax tree.

use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::common::{Column, DFSchema, TableReference};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr as PlannedExpr, LogicalPlan};
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    Expr, Ident, JoinConstraint, JoinOperator, OrderBy, Query, Select, SelectItem, TableFactor,
    TableWithJoins, VisitMut, VisitorMut, WildcardAdditionalOptions,
};

use super::using_chains::{MergedKey, merged_keys};
use crate::support::syntax::{call, each_select, quoted, visit};

/// A `FROM` clause with such a join, and what DataFusion makes of it.
struct Joined {
    keys: Vec<MergedKey>,
    /// The columns of each `*`.
    wildcards: Vec<Vec<PlannedExpr>>,
}

/// `statement` with each use of a merged key spelled out. Its `FROM` clauses are given to `plan` one by one, to learn their columns.
pub(crate) async fn with_merged_keys<F: Future<Output = Result<LogicalPlan>>>(
    mut statement: Statement,
    normalizer: &IdentNormalizer,
    plan: &impl Fn(Statement) -> F,
) -> Result<Statement> {
    let mut finder = Finder { has_found: false };
    visit(&mut statement, &mut finder);
    if !finder.has_found {
        return Ok(statement);
    }
    // For each clause: a query of all its columns, and then one for each `*` with its own options.
    let mut queries = Vec::new();
    each_select(&mut statement, |select, _, scope| {
        if select.from.iter().any(has_outer_join_by_name) {
            let wildcards = select.projection.iter().filter(|item| matches!(item, SelectItem::Wildcard(_)));
            let items = [SelectItem::Wildcard(WildcardAdditionalOptions::default())]
                .into_iter()
                .chain(wildcards.cloned());
            queries.push(items.map(|item| scope.query_of(item, select.from.clone())).collect::<Vec<_>>());
        }
    });
    let mut clauses = Vec::new();
    for of_clause in queries {
        let mut plans = Vec::new();
        for query in of_clause {
            plans.push(plan(query?).await?);
        }
        let keys = plans[0].inputs().into_iter().flat_map(merged_keys);
        let keys = keys.filter(|key| has_no_namesake(key, plans[0].inputs()[0].schema())).collect();
        clauses.push(Joined { keys, wildcards: plans[1..].iter().map(LogicalPlan::expressions).collect() });
    }
    let mut clauses = clauses.into_iter();
    each_select(&mut statement, |select, order, _| {
        if select.from.iter().any(has_outer_join_by_name)
            && let Some(joined) = clauses.next()
        {
            joined.spell_out(select, order, normalizer);
        }
    });
    Ok(statement)
}

/// Looks for such a join, and copies nothing.
struct Finder {
    has_found: bool,
}

impl VisitorMut for Finder {
    type Break = Infallible;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Infallible> {
        self.has_found |= select.from.iter().any(has_outer_join_by_name);
        ControlFlow::Continue(())
    }
}

fn has_outer_join_by_name(tables: &TableWithJoins) -> bool {
    use JoinOperator::{FullOuter, Left, LeftOuter, Right, RightOuter};
    let is_nested = |factor: &TableFactor| matches!(factor, TableFactor::NestedJoin { table_with_joins, .. } if has_outer_join_by_name(table_with_joins));
    is_nested(&tables.relation)
        || tables.joins.iter().any(|join| match &join.join_operator {
            Left(how) | LeftOuter(how) | Right(how) | RightOuter(how) | FullOuter(how)
                if matches!(how, JoinConstraint::Using(_) | JoinConstraint::Natural) =>
            {
                true
            }
            _ => is_nested(&join.relation),
        })
}

/// If another table has a column of that name too, the bare name is ambiguous, as DataFusion will say.
fn has_no_namesake(key: &MergedKey, schema: &DFSchema) -> bool {
    schema
        .columns_with_unqualified_name(&key.sources[0].name)
        .iter()
        .all(|column| key.members.contains(column))
}

fn written(column: &Column) -> Expr {
    let table = column.relation.iter().flat_map(TableReference::to_vec);
    match table.chain([column.name.clone()]).map(quoted).collect::<Vec<_>>() {
        mut names if names.len() == 1 => Expr::Identifier(names.remove(0)),
        names => Expr::CompoundIdentifier(names),
    }
}

fn value_of(key: &MergedKey) -> Expr {
    match &key.sources[..] {
        [only] => written(only),
        sources => call("coalesce", sources.iter().map(written)),
    }
}

/// A column keeps its table's name, so that `ORDER BY` may still use that.
fn item_of(key: &MergedKey) -> SelectItem {
    match &key.sources[..] {
        [only] => SelectItem::UnnamedExpr(written(only)),
        sources => SelectItem::ExprWithAlias { expr: value_of(key), alias: quoted(sources[0].name.clone()) },
    }
}

impl Joined {
    fn spell_out(self, select: &mut Select, order: Option<&mut OrderBy>, normalizer: &IdentNormalizer) {
        let mut names = Names { keys: self.keys.clone(), normalizer, subqueries: 0 };
        let mut wildcards = self.wildcards.iter();
        let mut aliases = Vec::new();
        for mut item in std::mem::take(&mut select.projection) {
            match &item {
                SelectItem::Wildcard(options) => {
                    let columns = wildcards.next().map_or(&[][..], Vec::as_slice);
                    select.projection.extend(self.expanded(columns, options, normalizer));
                    continue;
                }
                SelectItem::UnnamedExpr(value) => item = names.key_in(value).map_or(item.clone(), item_of),
                SelectItem::ExprWithAlias { alias, .. } => aliases.push(normalizer.normalize(alias.clone())),
                _ => {}
            }
            select.projection.push(item);
        }
        names.replace_in(&mut select.projection);
        names.replace_in(&mut select.from);
        names.replace_in(&mut select.selection);
        names.replace_in(&mut select.group_by);
        names.replace_in(&mut select.named_window);
        // In the clauses that follow, the name of a selected column comes first.
        names.keys.retain(|key| !aliases.contains(&key.sources[0].name));
        names.replace_in(&mut select.distinct);
        names.replace_in(&mut select.having);
        names.replace_in(&mut select.qualify);
        names.keys.retain(|key| !select.projection.iter().any(|item| is_named(item, key, normalizer)));
        if let Some(order) = order {
            names.replace_in(order);
        }
    }

    /// The items for the `columns` of a `*`. A merged key stands once, in the first place that DataFusion gave one of its members.
    fn expanded(
        &self,
        columns: &[PlannedExpr],
        options: &WildcardAdditionalOptions,
        normalizer: &IdentNormalizer,
    ) -> Vec<SelectItem> {
        let replacements = || options.opt_replace.iter().flat_map(|replace| &replace.items);
        let mut items = Vec::new();
        for column in columns {
            let item = if let PlannedExpr::Column(column) = column {
                let key = self.keys.iter().find(|key| key.members.contains(column));
                Some(key.map_or_else(|| SelectItem::UnnamedExpr(written(column)), item_of))
            } else {
                let name = column.qualified_name().1;
                replacements()
                    .find(|item| {
                        item.column_name.value == name
                            || normalizer.normalize(item.column_name.clone()) == name
                    })
                    .map(|item| SelectItem::ExprWithAlias { expr: item.expr.clone(), alias: quoted(name) })
            };
            if let Some(item) = item.filter(|item| !items.contains(item)) {
                items.push(item);
            }
        }
        items
    }
}

/// Whether `item` has the name of `key`.
fn is_named(item: &SelectItem, key: &MergedKey, normalizer: &IdentNormalizer) -> bool {
    let name: Option<&Ident> = match item {
        SelectItem::ExprWithAlias { alias, .. } => Some(alias),
        SelectItem::UnnamedExpr(Expr::CompoundIdentifier(names)) => names.last(),
        _ => None,
    };
    name.is_some_and(|name| normalizer.normalize(name.clone()) == key.sources[0].name)
}

/// Replaces the bare names of merged keys, outside any subquery.
struct Names<'a> {
    keys: Vec<MergedKey>,
    normalizer: &'a IdentNormalizer,
    /// How many are around the expression that is being visited.
    subqueries: usize,
}

impl Names<'_> {
    fn key_in(&self, value: &Expr) -> Option<&MergedKey> {
        let Expr::Identifier(name) = value else {
            return None;
        };
        let name = self.normalizer.normalize(name.clone());
        self.keys.iter().find(|key| key.sources[0].name == name)
    }

    fn replace_in(&mut self, clause: &mut impl VisitMut) {
        let ControlFlow::Continue(()) = clause.visit(self);
    }
}

impl VisitorMut for Names<'_> {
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
        if let Some(key) = self.key_in(value).filter(|_| self.subqueries == 0) {
            *value = value_of(key);
        }
        ControlFlow::Continue(())
    }
}
