//! A latitude and a longitude as a unit vector, which knows no pole and no antimeridian.

use std::f64::consts::FRAC_PI_2;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, PrimitiveArray};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{ArrowPrimitiveType, Float32Type, Float64Type};

/// Beyond this, a formula may overflow on its way to the angle.
const LARGEST_ANGLE: f64 = 1e6;
/// Its cosine is positive, however it is rounded on its way to radians.
const USUAL_LATITUDE: f64 = FRAC_PI_2 - 1e-12;
/// Longitudes may run from 0 to a whole turn.
const USUAL_LONGITUDE: f64 = 7.0;

fn each<T: ArrowPrimitiveType>(
    latitudes: &ArrayRef,
    longitudes: &ArrayRef,
    of_place: impl Fn(f64, f64) -> T::Native,
) -> ArrayRef {
    let [latitudes, longitudes] = [latitudes, longitudes].map(|angles| angles.as_primitive::<Float64Type>());
    let places = latitudes.values().iter().zip(longitudes.values());
    let numbers = places.map(|(&latitude, &longitude)| of_place(latitude, longitude)).collect();
    Arc::new(PrimitiveArray::<T>::new(numbers, NullBuffer::union(latitudes.nulls(), longitudes.nulls())))
}

fn is_place(latitude: f64, longitude: f64) -> bool {
    latitude.abs() <= LARGEST_ANGLE && longitude.abs() <= LARGEST_ANGLE
}

/// NaN for what is no place.
pub(super) fn coordinates(latitudes: &ArrayRef, longitudes: &ArrayRef, axis: usize) -> ArrayRef {
    each::<Float64Type>(latitudes, longitudes, |latitude, longitude| match axis {
        _ if !is_place(latitude, longitude) => f64::NAN,
        0 => latitude.cos() * longitude.cos(),
        1 => latitude.cos() * longitude.sin(),
        _ => latitude.sin(),
    })
}

pub(super) fn reaches(latitudes: &ArrayRef, longitudes: &ArrayRef, skips_usual: bool) -> ArrayRef {
    each::<Float32Type>(latitudes, longitudes, |latitude, longitude| {
        let is_usual = latitude.abs() <= USUAL_LATITUDE && longitude.abs() <= USUAL_LONGITUDE;
        let is_skipped = skips_usual && is_usual || !is_place(latitude, longitude);
        if is_skipped { 0.0 } else { (1.0 + latitude.abs() + longitude.abs()) as f32 }
    })
}
