//! Tests a predicate's derived conditions on *zones*: runs of rows whose bounds someone else has stored.

use bonsai_planner::internal::{
    Arena, Assumptions, ExprId, Facts, Field, Kinds, Known, Part, Range, analyse,
};

use crate::column::{Native, Packed, Values, with_native};
use crate::error::{IndexError, Result};
use crate::geometry::space::Relations;
use crate::kernel::{Kernel, Scratch, Tape};
use crate::lanes::{Item, Span, WIDTH};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Never,
    Maybe,
    Always,
}

/// One field's bounds in every zone.
pub struct ZoneBounds {
    facts: Facts,
    lo: Packed,
    hi: Packed,
    kinds: Packed,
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
        let kinds = Packed::new(kinds.iter().map(|kinds| kinds.bits()).collect());
        Self { facts, lo: Packed::new(lo), hi: Packed::new(hi), kinds }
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
    let test = analyse(&mut arena, predicate, &|_| Known::Bounds, Assumptions::Facts(&facts))?;
    let kernel = Kernel::new(Tape::new(&arena, &[test.always, test.maybe], &[], &Relations::new())?);
    let inputs = kernel.tape().inputs.iter().map(|input| {
        let bounds = &fields[input.field.column];
        let packed = match input.part {
            Part::Lo => &bounds.lo,
            Part::Hi => &bounds.hi,
            _ => &bounds.kinds,
        };
        Some(packed.clone())
            .filter(|packed| packed.ty() == input.ty)
            .ok_or_else(|| IndexError::Mismatch(format!("zones lack {input:?}")))
    });
    let items = Vec::from_iter(Item::covering(0, Span::new(0..zones)));
    let mut masks = vec![0; 2 * items.len()];
    kernel.run(&inputs.collect::<Result<Vec<_>, _>>()?, &items, &mut masks, &mut Scratch::default());
    let holds =
        |output: usize, zone: usize| masks[output * items.len() + zone / WIDTH] >> (zone % WIDTH) & 1 == 1;
    let verdict = |zone| match (holds(0, zone), holds(1, zone)) {
        (_, false) => Verdict::Never,
        (true, _) => Verdict::Always,
        _ => Verdict::Maybe,
    };
    Ok((0..zones).map(verdict).collect())
}
