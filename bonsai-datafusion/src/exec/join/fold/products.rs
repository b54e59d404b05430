//! Sums a [`Polynomial`] over pairs: each product is the kept row's factor times a sum of the folded rows' factors.
//!
//! The arithmetic wraps at 256 bits. That is a ring, so a total that fits is right whatever its parts came to.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayData, ArrayRef, AsArray, Decimal256Array, make_array};
use datafusion::arrow::buffer::MutableBuffer;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Decimal256Type, Float64Type, i256};
use datafusion::common::Result;

use crate::eval::scale_of;
use crate::exec::aggregate::Arguments;
use crate::exec::join::plan::{Extent, Polynomial, Unit};
use crate::exec::join::{Both, Hand};

/// The type of whole numbers of 256 bits.
pub(super) const WIDE: DataType = DataType::Decimal256(76, 0);
/// The most that the lowest set bits of a column's floats may lie apart.
const MOST_SHIFT: i32 = 160;

pub(super) struct Products {
    /// For each of the folded side's factors, what each kept row multiplies it by.
    kept: Vec<Vec<i256>>,
    unit: Unit,
}

impl Products {
    /// With each of the folded side's factors, or `None` for the one that is 1. `None` if the sum might not be DataFusion's.
    pub fn new(
        polynomial: &Polynomial,
        operands: &Both<Arguments>,
        folded: Hand,
    ) -> Result<Option<(Self, Vec<Option<ArrayRef>>)>> {
        let (mut leaves, mut extents) = (Both::<Vec<_>>::default(), Both::<Vec<_>>::default());
        for hand in Hand::BOTH {
            for leaf in &operands[hand].values {
                let Some((numbers, extent)) = as_integers(leaf, &operands[hand])? else { return Ok(None) };
                leaves[hand].push(numbers);
                extents[hand].push(extent);
            }
        }
        let Some((products, Extent { unit, .. })) = polynomial.expand(&extents) else { return Ok(None) };
        let product = |hand: Hand, start: i256, factors: &[usize]| {
            let mut all = vec![start; operands[hand].values[0].len()];
            for &leaf in factors {
                all.iter_mut()
                    .zip(&leaves[hand][leaf])
                    .for_each(|(own, other)| *own = own.wrapping_mul(*other));
            }
            all
        };
        let (mut factors, mut kept) = (Vec::<&[usize]>::new(), Vec::<Vec<i256>>::new());
        for (coefficient, of_side) in &products {
            let own = product(folded.other(), *coefficient, &of_side[folded.other()]);
            if let Some(at) = factors.iter().position(|&known| known == of_side[folded]) {
                kept[at].iter_mut().zip(own).for_each(|(sum, own)| *sum = sum.wrapping_add(own));
            } else {
                factors.push(&of_side[folded]);
                kept.push(own);
            }
        }
        let column =
            |factors: &[usize]| (!factors.is_empty()).then(|| wide(product(folded, i256::ONE, factors)));
        Ok(Some((Self { kept, unit }, factors.into_iter().map(column).collect())))
    }

    /// The sum for each of some kept `rows`. `total` gives the sum of a factor, by its number and the row's.
    pub fn sums(
        &self,
        rows: &[u32],
        total: impl Fn(usize, usize) -> i256,
        data_type: &DataType,
    ) -> Result<ArrayRef> {
        let sum = |(at, &row): (usize, &u32)| {
            let products = self.kept.iter().enumerate();
            let products = products.map(|(factor, kept)| kept[row as usize].wrapping_mul(total(factor, at)));
            products.fold(i256::ZERO, i256::wrapping_add)
        };
        let sums = rows.iter().enumerate().map(sum);
        if *data_type == DataType::Float64 {
            let (twos, tens) = (2_f64.powi(self.unit.twos), 10_f64.powi(self.unit.decimals));
            let rounded = cast(&wide(sums.collect()), data_type)?;
            return Ok(Arc::new(
                rounded.as_primitive::<Float64Type>().unary::<_, Float64Type>(|sum| sum * twos / tens),
            ));
        }
        // DataFusion's sums wrap at their type's width.
        let width = data_type.primitive_width().unwrap_or(size_of::<i256>());
        let mut bytes = MutableBuffer::new(rows.len() * width);
        sums.for_each(|sum| bytes.extend_from_slice(&sum.to_le_bytes()[..width]));
        Ok(make_array(
            ArrayData::builder(data_type.clone()).len(rows.len()).add_buffer(bytes.into()).build()?,
        ))
    }
}

fn wide(numbers: Vec<i256>) -> ArrayRef {
    Arc::new(Decimal256Array::new(numbers.into(), None).with_data_type(WIDE))
}

/// A leaf's values in one unit, with 0 for rows that do not pass. `None` if they are floats that no unit holds.
fn as_integers(leaf: &ArrayRef, operand: &Arguments) -> Result<Option<(Vec<i256>, Extent)>> {
    let passes = |row: usize| operand.passes(row as u32);
    let (numbers, unit) = if let Some(floats) = leaf.as_primitive_opt::<Float64Type>() {
        let own = |(row, &value): (usize, &f64)| odd_and_power(if passes(row) { value } else { 0.0 });
        let Some(parts) = floats.values().iter().enumerate().map(own).collect::<Option<Vec<_>>>() else {
            return Ok(None);
        };
        let powers = parts.iter().filter(|(odd, _)| *odd != 0).map(|&(_, power)| power);
        let twos = powers.clone().min().unwrap_or(0);
        if powers.max().unwrap_or(0) - twos > MOST_SHIFT {
            return Ok(None);
        }
        let shifted =
            |&(odd, power): &(i64, i32)| i256::from(odd) << (power - twos).clamp(0, MOST_SHIFT) as u8;
        (Vec::from_iter(parts.iter().map(shifted)), Unit { twos, decimals: 0 })
    } else {
        let decimals = scale_of(leaf.data_type());
        let plain =
            if leaf.data_type().is_temporal() { cast(leaf, &DataType::Int64)? } else { Arc::clone(leaf) };
        let widened = cast(&plain, &DataType::Decimal256(76, decimals as i8))?;
        let values = widened.as_primitive::<Decimal256Type>().values().iter().enumerate();
        (
            values.map(|(row, &value)| if passes(row) { value } else { i256::ZERO }).collect(),
            Unit { twos: 0, decimals },
        )
    };
    let passing = numbers.iter().enumerate().filter(|(row, _)| passes(*row)).map(|(_, &number)| number);
    let ends = [passing.clone().min(), passing.max()].map(Option::unwrap_or_default);
    Ok(Some((numbers, Extent { ends, unit })))
}

/// A finite float as an odd integer, or 0, times a power of two.
fn odd_and_power(value: f64) -> Option<(i64, i32)> {
    const FRACTION_BITS: u32 = f64::MANTISSA_DIGITS - 1;
    let (bits, sign) = (value.abs().to_bits(), value.signum() as i64);
    let (exponent, fraction) = ((bits >> FRACTION_BITS) as i32, bits & ((1 << FRACTION_BITS) - 1));
    let whole = fraction | u64::from(exponent > 0) << FRACTION_BITS;
    let zeros = whole.trailing_zeros().min(FRACTION_BITS);
    let power = exponent.max(1) - (f64::MAX_EXP - 1) - FRACTION_BITS as i32 + zeros as i32;
    value.is_finite().then_some((sign * (whole >> zeros) as i64, power))
}
