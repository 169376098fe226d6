//! Resolves the names in a SQL expression to columns of the table, or to aliases of output columns.

use sqlparser::ast;
use sqlparser::tokenizer::Span;

use super::error::{CompileError, Result};
use super::scalar::{AliasLookup, ExprCompiler};
use super::typing::TypedExpr;
use crate::query::{Column, Expr, OutputColumn, Table, spelling};

impl ExprCompiler<'_> {
    pub fn resolve_column_or_alias(&mut self, name: &ast::Ident) -> Result<TypedExpr> {
        let has_name = |output: &OutputColumn| output.name.eq_ignore_ascii_case(&name.value);
        match self.output_columns.iter().position(has_name) {
            Some(position) if self.is_alias_preferred(&self.output_columns[position]) => {
                self.resolve_output_column(position, name.span)
            }
            _ => resolve_column(name, self.table),
        }
    }

    /// Returns whether the name of an output column refers to it here, rather than to a column of
    /// the table.
    fn is_alias_preferred(&self, output: &OutputColumn) -> bool {
        match (self.alias_lookup, find_column(&output.name, self.table)) {
            (AliasLookup::Disabled, _) => false,
            (AliasLookup::BeforeColumns, _) | (AliasLookup::AfterColumns, None) => true,
            // The first columns of `files` win, as in standard SQL. Any other gives way to an alias,
            // so that adding a column changes no query that worked before. The exceptions are those
            // in which the query can only mean the column.
            (AliasLookup::AfterColumns, Some(column)) => {
                let is_original = Table::Files.source().wildcard_columns().contains(&column);
                let reads_the_column =
                    output.expr.any_subexpr(&|part| *part == Expr::Column(column));
                let is_misplaced = !self.allows_aggregates && has_aggregate(&output.expr);
                !is_original && !reads_the_column && !is_misplaced
            }
        }
    }

    /// Returns the expression of the output column at `position`, for a later clause that refers to
    /// it by alias or by number.
    pub fn resolve_output_column(&mut self, position: usize, span: Span) -> Result<TypedExpr> {
        let OutputColumn { name, value_type, expr } = self.output_columns[position].clone();
        if !self.allows_aggregates && has_aggregate(&expr) {
            return Err(CompileError::at_span(
                span,
                format!(
                    "{name} is an aggregate, which cannot be used here; use HAVING to filter on it"
                ),
            ));
        }
        self.count_copy_of(&expr)?;
        Ok(TypedExpr { expr, value_type })
    }

    pub fn resolve_qualified_name(
        &self,
        qualifier: &ast::Ident,
        name: &ast::Ident,
    ) -> Result<TypedExpr> {
        let matches_qualifier = |known: &Option<String>| {
            known.as_ref().is_some_and(|known| known.eq_ignore_ascii_case(&qualifier.value))
        };
        if matches_qualifier(&self.table_qualifier) {
            resolve_column(name, self.table)
        } else if matches_qualifier(&self.outer_table_qualifier) {
            Err(CompileError::at_span(
                qualifier.span,
                format!("within EXISTS, {qualifier} can be used only to equate its path with dir"),
            ))
        } else {
            Err(CompileError::at_span(
                qualifier.span,
                format!("no table here is called {qualifier}; write {name} alone"),
            ))
        }
    }
}

fn has_aggregate(expr: &Expr) -> bool {
    expr.any_subexpr(&|part| matches!(part, Expr::GroupKeyOrAggregate(_)))
}

fn find_column(name: &str, table: Table) -> Option<Column> {
    Column::from_name(name).filter(|column| table.source().schema().contains(column))
}

fn resolve_column(name: &ast::Ident, table: Table) -> Result<TypedExpr> {
    if let Some(column) = find_column(&name.value, table) {
        return Ok(TypedExpr { expr: Expr::Column(column), value_type: column.value_type() });
    }
    let names = table.source().schema().iter().copied().map(Column::name);
    let nearest = spelling::closest_match(&name.value, names).unwrap_or_default();
    let is_in_a_table = |column: &Column| {
        Table::NAMES.iter().any(|(other, _)| other.source().schema().contains(column))
    };
    let mut message = match Column::from_name(&name.value).filter(is_in_a_table) {
        Some(column) => explain_column_of_other_tables(column, table),
        None => format!("there is no column {name}; did you mean {nearest}?"),
    };
    if name.quote_style == Some('"') {
        message.push_str(" Text goes in single quotes");
    }
    Err(CompileError::at_span(name.span, message))
}

/// Says which tables have a column that `table` lacks, and what `table` has instead.
fn explain_column_of_other_tables(column: Column, table: Table) -> String {
    let mut own_name = "";
    let mut other_names = Vec::new();
    for (candidate, name) in Table::NAMES {
        if candidate == table {
            own_name = name;
        } else if candidate.source().schema().contains(&column) {
            other_names.push(name);
        }
    }
    let schema = table.source().schema();
    let alternative = match column {
        Column::Type if schema.contains(&Column::Kind) => "Did you mean kind or ext?".into(),
        Column::User if schema.contains(&Column::Owner) => "Did you mean owner?".into(),
        Column::Bytes if schema.contains(&Column::Size) => "Did you mean size?".into(),
        Column::Time if schema.contains(&Column::Mtime) => "Did you mean mtime?".into(),
        _ => {
            let names: Vec<&str> = schema.iter().copied().map(Column::name).collect();
            format!("The columns of {own_name} are {}.", names.join(", "))
        }
    };
    let name = column.name();
    format!(
        "there is no column {name} in {own_name}, only in {}. {alternative}",
        other_names.join(", ")
    )
}
