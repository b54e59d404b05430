//! Looks for arguments on which a user's rule is wrong.

use std::sync::Arc;

use bonsai_index::internal::key_type;
use bonsai_planner::internal::{End, IntervalFunction, Type, Value};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, exec_err, plan_err};
use datafusion::logical_expr::ScalarUDF;
use datafusion::physical_expr::ScalarFunctionExpr;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::RuledCall;
use crate::eval::column_exprs;

const BOXES: usize = 4000;
const POINTS_PER_BOX: usize = 16;

pub(super) fn check(function: &ScalarUDF, argument_types: &[DataType]) -> Result<()> {
    let name = function.name();
    let field = |(index, ty): (usize, &DataType)| Field::new(format!("x{index}"), ty.clone(), true);
    let schema = Schema::new(argument_types.iter().enumerate().map(field).collect::<Vec<_>>());
    let (function, columns) = (Arc::new(function.clone()), column_exprs(&schema));
    let call = ScalarFunctionExpr::try_new(function, columns, &schema, Arc::default())?;
    let Some(call) = RuledCall::of(&call, &schema) else {
        return plan_err!(
            "the bound rule does not apply to {name} of {argument_types:?}: it needs one to eight arguments, a trend for \
             each if it is monotone, and only integers, floats, dates and times"
        );
    };
    let types: Vec<Type> = argument_types.iter().filter_map(key_type).collect();
    let rng = &mut StdRng::seed_from_u64(0);
    let ends: Vec<f64> = (0..BOXES).flat_map(|_| &types).flat_map(|&ty| random_range(ty, rng)).collect();
    let boxes = ends.chunks_exact(2 * types.len());
    let [least, greatest] = [End::Lo, End::Hi].map(|end| call.bound(end, boxes.clone()));
    let bounded: Vec<_> = boxes
        .zip(least.into_iter().zip(greatest))
        .filter(|(_, (lo, hi))| !lo.is_nan() && !hi.is_nan())
        .collect();
    if bounded.is_empty() {
        return exec_err!(
            "the bound rule of {name} bounds none of the ranges that were tried, so it would prune nothing"
        );
    }

    let claims = || bounded.iter().flat_map(|claim| std::iter::repeat_n(claim, POINTS_PER_BOX));
    let column = |(index, &ty): (usize, &Type)| {
        claims().map(|(ends, _)| random_point(ty, ends[2 * index], ends[2 * index + 1], rng)).collect()
    };
    let points: Vec<Vec<f64>> = types.iter().enumerate().map(column).collect();
    let results = call.results(points.iter().map(|column| column.clone().into()).collect());
    let Some((row, (&(ends, (lo, hi)), result))) =
        claims().zip(results).enumerate().find(|(_, ((_, (lo, hi)), result))| !(lo..=hi).contains(&result))
    else {
        return Ok(());
    };
    let arguments: Vec<String> = points.iter().map(|column| format!("{:?}", column[row])).collect();
    let ranges: Vec<_> = ends.chunks(2).map(|range| range[0]..=range[1]).collect();
    let result = if result.is_nan() { "NULL, NaN or an error".to_owned() } else { format!("{result:?}") };
    exec_err!(
        "the bound rule of {name} is wrong: on {ranges:?} it gives {:?}, but {name}({}) is {result}",
        lo..=hi,
        arguments.join(", ")
    )
}

/// The nearest value of a type that an `f64` can hold.
fn fitted(ty: Type, number: f64) -> f64 {
    if ty.is_float() {
        return Value::float(ty, number).as_float();
    }
    let (lo, hi) = (ty.range().lo.as_float(), ty.range().hi.as_float());
    number.round().clamp(lo, if ty.bits() == 64 { hi.next_down() } else { hi }) + 0.0
}

fn random_number(ty: Type, rng: &mut StdRng) -> f64 {
    let special =
        [0.0, f64::from_bits(1), f64::MIN_POSITIVE, 0.5, 1.0, 2.0, f32::MAX.into(), f64::MAX, f64::INFINITY];
    let size = match rng.random_range(0..8) {
        0 => special.choose(rng).copied().unwrap_or_default(),
        1 => rng.random_range(-1000.0..1000_f64).exp2(),
        2 | 3 => rng.random_range(-20.0..64_f64).exp2(),
        4 => rng.random_range(0.0..400_f64).round(),
        _ => rng.random_range(0.0..10.0),
    };
    fitted(ty, if rng.random() { size } else { -size })
}

fn random_range(ty: Type, rng: &mut StdRng) -> [f64; 2] {
    let first = random_number(ty, rng);
    let second = match rng.random_range(0..4) {
        0 => first,
        1 => fitted(ty, first * (1.0 + rng.random_range(-52.0..0_f64).exp2())),
        _ => random_number(ty, rng),
    };
    [first.min(second), first.max(second)]
}

fn random_point(ty: Type, lo: f64, hi: f64, rng: &mut StdRng) -> f64 {
    let share: f64 = rng.random();
    let wanted = match rng.random_range(0..5) {
        0 => lo,
        1 => hi,
        2 => random_number(ty, rng),
        _ => fitted(ty, lo * share + hi * (1.0 - share)),
    };
    if wanted.is_nan() { 0.0 } else { wanted }.clamp(lo, hi)
}
