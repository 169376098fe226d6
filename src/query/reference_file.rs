//! Identifies the file that a similarity search starts from, so that nodes can leave it out of the
//! results.

use super::{Column, Expr, Op, Value};
use crate::base::path;

/// The file that a similarity search starts from, described so that any node can recognize it.
#[derive(Clone, Debug, PartialEq)]
pub struct ReferenceFile {
    /// Identifies the running kernel that saw the file. Paths and inodes are not enough, since a
    /// cloned machine has the same ones.
    pub running_kernel_id: String,
    /// A condition that is true only of this file, on that machine.
    pub identifying_condition: Expr,
}

impl ReferenceFile {
    /// Identifies a file by its inode and name, together with either its path or its `ctime`.
    ///
    /// Either may match, because a node may spell the path differently, or may not have seen the
    /// file's last change. Pass no `ctime` for a hard-linked file, since its other names share that
    /// too.
    pub fn new(machine: String, file_path: &[u8], inode: u64, ctime: Option<i128>) -> Self {
        let mut ctime_or_path = Vec::new();
        if let Some(ctime) = ctime {
            ctime_or_path.push(column_equals(Column::Ctime, Value::Int(ctime)));
        }
        ctime_or_path.push(column_equals(Column::Path, Value::text(file_path)));

        let name = &file_path[path::file_name_offset(file_path)..];
        let conditions = [
            column_equals(Column::Inode, inode.into()),
            column_equals(Column::Name, Value::text(name)),
            Expr::Call(Op::Or, ctime_or_path),
        ];
        Self { running_kernel_id: machine, identifying_condition: Expr::call(Op::And, conditions) }
    }
}

fn column_equals(column: Column, value: Value<'static>) -> Expr {
    Expr::call(Op::Eq, [Expr::Column(column), Expr::Literal(value)])
}
