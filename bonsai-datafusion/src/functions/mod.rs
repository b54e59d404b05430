//! SQL functions: those of shapes in the `plane` and in `space`, other engines' in `dialect`, those that `unnesting`
//! needs, and users' own with a `bound_rule`.
//!
//! They rely only on `eval` and `tasks`, and need no tree. `translate` gives them their bounds.

pub(crate) mod bound_rule;
pub(crate) mod dialect;
pub(crate) mod plane;
pub(crate) mod space;
pub(crate) mod unnesting;

use std::sync::LazyLock;

use datafusion::logical_expr::{ColumnarValue, Signature, Volatility};

/// Each function coerces its own arguments.
static SIGNATURE: LazyLock<Signature> = LazyLock::new(|| Signature::user_defined(Volatility::Immutable));

fn is_constant(value: &ColumnarValue) -> bool {
    matches!(value, ColumnarValue::Scalar(_))
}
