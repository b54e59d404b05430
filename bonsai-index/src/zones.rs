//! Tests a predicate's derived conditions on *zones*: runs of rows whose intervals someone else has stored.
//!
//! The verdicts are sound if each zone's numbers lie between its ends, and its kinds are among those given. The ends need
//! not be tight, so what is missing or makes no sense is widened to the whole type.

use bonsai_planner::internal::{
    Arena, Assumptions, ExprId, Facts, Field, Kinds, Known, Range, Summary, analyse,
};

use crate::column::{Native, Packed, Values, with_native};
use crate::error::Result;
use crate::geometry::space::Relations;
use crate::kernel::{Kernel, Scratch, Tape};
use crate::lanes::{Item, Span, WIDTH};
use crate::summary::{Stored, Summarised};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Never,
    Maybe,
    Always,
}

/// One field's bounds in every zone.
pub struct ZoneBounds {
    facts: Facts,
    summarised: Summarised,
}

impl ZoneBounds {
    /// `kinds` are those that each zone may hold. An end that is NULL or NaN bounds nothing, and a zero has either sign.
    pub fn new(lo: &Values, hi: &Values, kinds: &[Kinds]) -> Self {
        with_native!(lo.ty(), T => Self::of::<T>(lo, hi, kinds))
    }

    fn of<T: Native>(lo: &Values, hi: &Values, kinds: &[Kinds]) -> Self {
        let zero = T::default();
        let least_zero = if T::TYPE.is_float() { T::from_ordinal(zero.ordinal() - 1) } else { zero };
        let ends = |(zone, kinds): (usize, &Kinds)| {
            let end =
                |ends: &Values| (ends.kind::<T>(zone) == Kinds::NUMBER).then(|| ends.slice::<T>()[zone]);
            match end(lo).zip(end(hi)).filter(|(lo, hi)| lo <= hi) {
                _ if !kinds.intersects(Kinds::NUMBER) => (T::TOP, T::BOTTOM),
                Some((lo, hi)) => {
                    (if lo == zero { least_zero } else { lo }, if hi == zero { zero } else { hi })
                }
                None => (T::BOTTOM, T::TOP),
            }
        };
        let (lo, hi): (Vec<T>, Vec<T>) = kinds.iter().enumerate().map(ends).unzip();
        let ranges = lo
            .iter()
            .zip(&hi)
            .filter(|(lo, hi)| lo <= hi)
            .map(|(lo, hi)| Range { lo: lo.value(), hi: hi.value() });
        let facts = Facts {
            kinds: kinds.iter().fold(Kinds::default(), |all, &kinds| all | kinds),
            range: ranges.reduce(Range::union).unwrap_or(T::TYPE.range()),
        };
        let kinds = Some(Packed::new(kinds.iter().map(|kinds| kinds.bits()).collect()));
        let stored = vec![(Summary::INTERVAL, Stored::Words(vec![Packed::new(lo), Packed::new(hi)]))];
        Self { facts, summarised: Summarised { kinds, stored } }
    }
}

/// `predicate` is over inner fields, which number `fields`.
pub fn judge(
    mut arena: Arena,
    predicate: ExprId,
    fields: &[ZoneBounds],
    zones: usize,
) -> Result<Vec<Verdict>> {
    let facts = |field: Field, _| fields[field.column].facts;
    let intervals = |_| Known::Summaries(vec![Summary::INTERVAL]);
    let test = analyse(&mut arena, predicate, &intervals, Assumptions::Facts(&facts))?;
    let kernel = Kernel::new(Tape::new(&arena, &[test.always, test.maybe], &[], &Relations::new())?);
    let inputs = kernel.bind(|field, part| fields[field.column].summarised.part(part))?;
    let items = Vec::from_iter(Item::covering(0, Span::new(0..zones)));
    let mut masks = vec![0; 2 * items.len()];
    kernel.run(&inputs, &items, &mut masks, &mut Scratch::default());
    let holds =
        |output: usize, zone: usize| masks[output * items.len() + zone / WIDTH] >> (zone % WIDTH) & 1 == 1;
    let verdict = |zone| match (holds(0, zone), holds(1, zone)) {
        (_, false) => Verdict::Never,
        (true, _) => Verdict::Always,
        _ => Verdict::Maybe,
    };
    Ok((0..zones).map(verdict).collect())
}
