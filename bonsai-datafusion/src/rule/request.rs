//! Makes the set query for work on one segment of an index.

use bonsai_planner::internal::{Arena, ExprId, Goal, Request};

use crate::Expr;
use crate::catalog::index::IndexScope;
use crate::decline::{Attempt, Decline, decline, require};
use crate::eval::inlined;
use crate::exec::scan::ScanOutput;
use crate::exec::{Folded, IndexedRows};
use crate::translate::translate;

pub(super) struct Asked {
    pub arena: Arena,
    pub predicate: ExprId,
    pub request: Request,
    pub goal: Goal,
}

impl Asked {
    /// It ties `output` to the segment.
    pub fn new(rows: &IndexedRows, output: &mut ScanOutput, scope: &mut IndexScope<'_>) -> Attempt<Self> {
        let (segment, schema) = (&rows.segment, rows.segment.rows.schema());
        if let ScanOutput::Calls { calls, groups } = output {
            *calls = calls.on(rows, !groups.is_empty())?;
        }
        let is_plain = matches!(output, ScanOutput::Rows)
            || matches!(output, ScanOutput::States { groups, .. } if groups.is_empty());
        // The others read a row again after its filter has passed it.
        require(is_plain || rows.pipeline.is_repeatable())?;
        let mut arena = Arena::default();
        let predicate = scope.filter(&rows.inlined.predicates, &mut arena);
        let mut request = Request::new(None, segment.source(&mut arena), predicate);
        if let Some(groups) = output.groups() {
            let mut key = |group: &Expr| {
                let key = translate(&inlined(group, &rows.inlined.outputs)?, schema, &mut arena, scope)?;
                (!arena.has_opaque(key)).then_some(key)
            };
            request.groups = groups.iter().map(&mut key).collect::<Option<_>>().ok_or(Decline::Unrelated)?;
        }
        let goal = match output {
            ScanOutput::Rows | ScanOutput::Calls { .. } => Goal::ELEMENTS,
            ScanOutput::States { folded, .. } => Goal::Measures(Folded::measures(&[], &*folded)),
            ScanOutput::Best(ranking) => match ranking.translate(schema, &mut arena, scope) {
                Some(best) => Goal::Best(best),
                None => return decline(format!("index {} does not bound the sort key", segment.index_name)),
            },
        };
        Ok(Self { arena, predicate, request, goal })
    }
}
