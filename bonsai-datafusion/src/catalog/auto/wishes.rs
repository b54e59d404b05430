//! Reads from a query's plan which tree would serve each of its scans.

use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::MemTable;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, TableReference};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Aggregate, Expr, Join, LogicalPlan, Operator, TableScan, WriteOp};

use super::keys::{keys_of, scan_of, unknown};
use crate::catalog::index::unqualified;
use crate::catalog::table::{Table, rows_in};
use crate::eval::{Parameter, plain_type};
use crate::formats::FileTable;

/// A larger expression is not followed through projections, each of which may double it.
const MOST_NODES: usize = 400;
/// A join reads all of a side that is not this many times the other's size, and can then merge, or use tokens.
const LOPSIDED: usize = 16;
/// What a table in files is taken to hold, and the share of rows that is taken to pass a filter.
const ROWS_IN_FILES: usize = 1 << 24;
const ROWS_PER_MATCH: usize = 8;

#[derive(Debug, Clone)]
pub(crate) struct Wish {
    pub table: Table,
    pub name: TableReference,
    pub shape: Shape,
}

/// What a tree is made of. Its expressions name the table's columns, with no qualifier.
#[derive(Debug, Clone, Default)]
pub(crate) struct Shape {
    pub keys: Vec<Expr>,
    pub included: Vec<Expr>,
    /// The table's columns that the scan reads.
    pub columns: Vec<usize>,
    pub is_for_join: bool,
}

impl Shape {
    pub fn has_keys_of(&self, other: &Self) -> bool {
        self.keys.len() == other.keys.len() && other.keys.iter().all(|key| self.keys.contains(key))
    }

    pub fn shares_a_key_with(&self, keys: &[Expr]) -> bool {
        keys.iter().any(|key| self.keys.contains(key))
    }

    pub fn reads_all(&self, columns: &[usize]) -> bool {
        columns.iter().all(|column| self.columns.contains(column))
    }

    /// Whether it has all that `other` has, but for the columns that are only read.
    pub fn serves(&self, other: &Self) -> bool {
        self.has_keys_of(other)
            && other.included.iter().all(|column| self.included.contains(column))
            && self.is_for_join >= other.is_for_join
    }

    /// `other` must have the same keys.
    pub fn widen(&mut self, other: &Self) {
        add_new(&mut self.included, other.included.iter().cloned());
        add_new(&mut self.columns, other.columns.iter().copied());
        self.is_for_join |= other.is_for_join;
    }
}

fn add_new<T: PartialEq>(list: &mut Vec<T>, more: impl IntoIterator<Item = T>) {
    for item in more {
        if !list.contains(&item) {
            list.push(item);
        }
    }
}

/// `plan` must be optimized.
pub(crate) fn wishes(plan: &LogicalPlan) -> Vec<Wish> {
    let mut reader = Reader::default();
    reader.read(plan);
    reader.scans.into_iter().filter_map(Scan::into_wish).collect()
}

struct Scan {
    wish: Wish,
    /// The keys that it is compared with another table by, other than for equality, and those for equality.
    joined: Vec<Expr>,
    equal: Vec<Expr>,
    /// Of the nearest join above it: whether this side is by far the larger, and whether it is by far the smaller.
    dwarfs: Option<(bool, bool)>,
    /// Whether a table that it is compared with has just one number to compare, as in a join that can merge.
    meets_one_key: bool,
}

impl Scan {
    fn into_wish(self) -> Option<Wish> {
        let Self { mut wish, joined, equal, dwarfs, meets_one_key } = self;
        let (is_larger, is_smaller) = dwarfs.unwrap_or_default();
        let is_in_space = !meets_one_key && dimensions(&wish.table, &joined) > 1 && equal.is_empty();
        if !joined.is_empty() && (is_larger || is_in_space && !is_smaller) {
            wish.shape.is_for_join = true;
            add_new(&mut wish.shape.keys, equal.into_iter().chain(joined));
        }
        let Shape { keys, included, .. } = &mut wish.shape;
        included.retain(|column| !keys.contains(column));
        (!keys.is_empty()).then_some(wish)
    }
}

fn type_of(table: &Table, column: &Column) -> Option<DataType> {
    Some(plain_type(table.schema().field_with_name(&column.name).ok()?.data_type()).clone())
}

/// How many numbers some keys stand for. A shape has several, and text and lists are better served by tokens.
fn dimensions(table: &Table, keys: &[Expr]) -> usize {
    let of_key = |key: &Expr| match key.try_as_col().and_then(|column| type_of(table, column)) {
        Some(data_type) if data_type.is_primitive() => 1,
        Some(data_type) if data_type.is_string() || matches!(data_type, DataType::List(_)) => 0,
        _ => 2,
    };
    keys.iter().map(of_key).sum()
}

#[derive(Default)]
struct Reader {
    scans: Vec<Scan>,
}

/// What an operator gives.
struct Rows {
    /// Each column in terms of the scans' columns, which have their scan's number for a qualifier.
    columns: Vec<Expr>,
    count: usize,
}

impl Reader {
    #[recursive::recursive]
    fn read(&mut self, plan: &LogicalPlan) -> Rows {
        let _ = plan.apply_subqueries(|subquery| {
            if let LogicalPlan::Subquery(subquery) = subquery {
                self.read(&subquery.subquery);
            }
            Ok(TreeNodeRecursion::Continue)
        });
        let opaque = |count: usize| {
            let columns = vec![unknown(); plan.schema().fields().len()];
            Rows { columns, count: plan.max_rows().map_or(count, |most| most.min(count)) }
        };
        let input = match (plan, &plan.inputs()[..]) {
            (LogicalPlan::TableScan(scan), _) => {
                return self.scan(scan).unwrap_or_else(|| opaque(ROWS_IN_FILES));
            }
            (LogicalPlan::Join(join), _) => return self.join(join),
            (LogicalPlan::Dml(change), _) if !matches!(change.op, WriteOp::Insert(_)) => return opaque(1),
            (LogicalPlan::Explain(explain), _) => return self.read(&explain.plan),
            (_, &[input]) => input,
            (_, inputs) => {
                let counts = inputs.iter().map(|input| self.read(input).count);
                return opaque(counts.reduce(usize::saturating_add).unwrap_or(ROWS_IN_FILES));
            }
        };
        let rows = self.read(input);
        let inline = |expr: &Expr| inlined(expr, &[(input, &rows)]);
        match plan {
            LogicalPlan::SubqueryAlias(_) => return rows,
            LogicalPlan::Projection(projection) => {
                return Rows { columns: projection.expr.iter().map(inline).collect(), ..rows };
            }
            LogicalPlan::Filter(filter) => {
                split_conjunction(&filter.predicate).into_iter().for_each(|part| self.test(&inline(part)));
                return Rows { count: rows.count / ROWS_PER_MATCH, ..rows };
            }
            LogicalPlan::Sort(sort) if sort.fetch.is_some() => {
                sort.expr.iter().take(1).for_each(|key| self.search(&inline(&key.expr), true));
            }
            LogicalPlan::Window(window) => {
                for call in window.window_expr.iter().map(|call| call.clone().unalias()) {
                    let Expr::WindowFunction(call) = call else { continue };
                    call.params
                        .order_by
                        .iter()
                        .take(1)
                        .for_each(|key| self.search(&inline(&key.expr), false));
                }
            }
            LogicalPlan::Aggregate(aggregate) => self.aggregate(aggregate, &inline),
            _ => {}
        }
        opaque(rows.count)
    }

    fn scan(&mut self, scan: &TableScan) -> Option<Rows> {
        let table = source_as_provider(&scan.source).ok()?;
        let count = match table.downcast_ref::<MemTable>() {
            Some(memory) => rows_in(memory),
            None => FileTable::of(table.as_ref()).map(|_| ROWS_IN_FILES)?,
        };
        let number = TableReference::bare(self.scans.len().to_string());
        let named = |name: &String| Expr::Column(Column::new(Some(number.clone()), name));
        let rows = Rows {
            columns: scan.projected_schema.fields().iter().map(|field| named(field.name())).collect(),
            count,
        };
        let columns = scan.projection.clone().unwrap_or_else(|| (0..rows.columns.len()).collect());
        let wish =
            Wish { table, name: scan.table_name.clone(), shape: Shape { columns, ..Shape::default() } };
        self.scans.push(Scan {
            wish,
            joined: Vec::new(),
            equal: Vec::new(),
            dwarfs: None,
            meets_one_key: false,
        });
        Some(rows)
    }

    fn join(&mut self, join: &Join) -> Rows {
        let first = self.scans.len();
        let left = self.read(&join.left);
        let middle = self.scans.len();
        let right = self.read(&join.right);
        for (at, scan) in self.scans.iter_mut().enumerate().skip(first) {
            let (own, other) =
                if at < middle { (left.count, right.count) } else { (right.count, left.count) };
            scan.dwarfs.get_or_insert((own / LOPSIDED >= other, other / LOPSIDED >= own));
        }
        let sides = [(&*join.left, &left), (&*join.right, &right)];
        for side in join.on.iter().flat_map(|(left, right)| [left, right]) {
            for (scan, key) in keys_of(&inlined(side, &sides), false) {
                add_new(&mut self.scans[scan].equal, [key]);
            }
        }
        let conditions = join.filter.iter().flat_map(split_conjunction);
        self.compare(conditions.flat_map(|part| keys_of(&inlined(part, &sides), true)).collect());
        let columns = join.schema.columns().into_iter().map(|column| inlined(&Expr::Column(column), &sides));
        Rows { columns: columns.collect(), count: left.count.max(right.count) }
    }

    fn test(&mut self, condition: &Expr) {
        // Nearly all rows pass these.
        let is_loose = matches!(condition, Expr::IsNotNull(_))
            || matches!(condition, Expr::BinaryExpr(test) if test.op == Operator::NotEq);
        if !is_loose {
            self.split_on(condition, true, true);
        }
    }

    fn search(&mut self, sort_key: &Expr, may_be_alone: bool) {
        self.split_on(sort_key, false, may_be_alone);
    }

    fn split_on(&mut self, expr: &Expr, is_condition: bool, may_be_alone: bool) {
        let keys = keys_of(expr, is_condition);
        if keys.iter().any(|&(scan, _)| self.scans[scan].dwarfs.is_some()) {
            // Above a join, only what involves both sides can prune it. One side's values may be of no scan.
            let has_two_sides = keys.windows(2).any(|two| two[0].0 != two[1].0)
                || expr.exists(|part| Ok(*part == unknown())).unwrap_or(false);
            return self.compare(if has_two_sides { keys } else { Vec::new() });
        }
        for (scan, key) in keys.into_iter().filter(|_| may_be_alone) {
            add_new(&mut self.scans[scan].wish.shape.keys, [key]);
        }
    }

    fn compare(&mut self, keys: Vec<(usize, Expr)>) {
        let scans = Vec::from_iter(keys.iter().map(|&(scan, _)| scan));
        keys.into_iter().for_each(|(scan, key)| add_new(&mut self.scans[scan].joined, [key]));
        let has_one = |&scan: &usize| dimensions(&self.scans[scan].wish.table, &self.scans[scan].joined) < 2;
        let meets_one_key = scans.iter().any(has_one);
        scans.into_iter().for_each(|scan| self.scans[scan].meets_one_key = meets_one_key);
    }

    fn aggregate(&mut self, aggregate: &Aggregate, inline: &impl Fn(&Expr) -> Expr) {
        let mut read = Vec::from_iter(aggregate.group_expr.iter().map(inline));
        for call in aggregate.aggr_expr.iter().map(|call| call.clone().unalias_nested().data) {
            let Expr::AggregateFunction(call) = call else { continue };
            let is_extreme = matches!(call.func.name(), "min" | "max") && aggregate.aggr_expr.len() == 1;
            let sort_key = match call.func.name() {
                "first_value" | "last_value" => call.params.order_by.first().map(|key| &key.expr),
                _ => call.params.args.first().filter(|_| is_extreme),
            };
            // A filter's tree stores the extremes of a column.
            let is_stored = |key: &Expr| {
                let scan = key.try_as_col().and_then(scan_of).filter(|_| is_extreme);
                scan.is_some_and(|scan| !self.scans[scan].wish.shape.keys.is_empty())
            };
            if let Some(key) = sort_key.map(inline).filter(|key| !is_stored(key)) {
                self.search(&key, aggregate.group_expr.is_empty());
            }
            read.extend(call.params.args.iter().chain(call.params.filter.as_deref()).map(inline));
        }
        for column in read.iter().flat_map(Expr::column_refs) {
            let Some(Scan { wish, .. }) = scan_of(column).map(|scan| &mut self.scans[scan]) else { continue };
            if type_of(&wish.table, column).is_some_and(|ty| ty.is_primitive() || ty == DataType::Boolean) {
                add_new(&mut wish.shape.included, [unqualified(Expr::Column(column.clone()))]);
            }
        }
    }
}

/// An expression over some inputs, in terms of the scans.
fn inlined(expr: &Expr, inputs: &[(&LogicalPlan, &Rows)]) -> Expr {
    let size = |expr: &Expr| {
        let mut nodes = 0;
        let _ = expr.exists(|part| {
            nodes += usize::from(!matches!(part, Expr::Literal(..)));
            Ok(nodes > MOST_NODES)
        });
        nodes
    };
    let replace = |part: Expr| {
        Ok(Transformed::yes(match part {
            Expr::Column(column) => {
                let defined = |(input, rows): &(&LogicalPlan, &Rows)| {
                    rows.columns.get(input.schema().maybe_index_of_column(&column)?).cloned()
                };
                inputs.iter().find_map(defined).unwrap_or_else(unknown)
            }
            Expr::Alias(alias) => *alias.expr,
            Expr::ScalarFunction(call) if Parameter::of(&call.func).is_some() => unknown(),
            Expr::ScalarSubquery(_) | Expr::OuterReferenceColumn(..) => unknown(),
            other => other,
        }))
    };
    let inlined = (size(expr) <= MOST_NODES).then(|| expr.clone().transform_up(replace).data().ok());
    inlined.flatten().filter(|inlined| size(inlined) <= MOST_NODES).unwrap_or_else(unknown)
}
