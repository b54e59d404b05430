//! The exact symbolic form of some derived conditions.

use bonsai_planner::internal::*;
use insta::assert_snapshot;

use crate::{Builder, interval};

fn within(ty: Type, lo: i8, hi: i8) -> Facts {
    Facts { kinds: Kinds::NUMBER, range: Range { lo: Value::whole(ty, lo), hi: Value::whole(ty, hi) } }
}

fn derive(b: &Builder, predicate: ExprId, known: Known, facts: Facts) -> String {
    let mut arena = b.arena();
    let test = analyse(&mut arena, predicate, &|_| known.clone(), Assumptions::Facts(&|_, _| facts)).unwrap();
    format!("always: {}\nmaybe: {}", arena.display(test.always), arena.display(test.maybe))
}

#[test]
fn a_square_is_bounded_by_magnitude() {
    let b = Builder::default();
    let x = b.field(Side::Inner, 0, "x", Type::F64);
    let predicate = b.call(Compare::Lt, &[b.call(Arith::Mul, &[x, x]), b.float(10.0)]);
    assert_snapshot!(derive(&b, predicate, interval(), within(Type::F64, -100, 100)), @"
    always: max(-x.lo, x.hi) * max(-x.lo, x.hi) < 10
    maybe: max(max(x.lo, -x.hi), 0) * max(max(x.lo, -x.hi), 0) < 10
    ");
    assert_snapshot!(derive(&b, predicate, interval(), within(Type::F64, 0, 100)), @"
    always: x.hi * x.hi < 10
    maybe: x.lo * x.lo < 10
    ");
    assert_snapshot!(derive(&b, predicate, Known::Value, within(Type::F64, -100, 100)), @"
    always: x * x < 10
    maybe: x * x < 10
    ");
}

#[test]
fn sqrt_becomes_an_exact_threshold() {
    let b = Builder::default();
    let root = b.call(Monotone::Sqrt, &[b.field(Side::Inner, 0, "x", Type::F64)]);
    let predicate = b.call(Compare::Le, &[root, b.float(2.0)]);
    assert_snapshot!(derive(&b, predicate, interval(), within(Type::F64, 0, 100)), @"
    always: x.hi <= 4.000000000000001
    maybe: x.lo <= 4.000000000000001
    ");
    assert_eq!(4.000000000000001_f64.sqrt(), 2.0);
    assert!(4.000000000000001_f64.next_up().sqrt() > 2.0);
}

#[test]
fn guards_appear_only_where_the_root_needs_them() {
    let b = Builder::default();
    let x = b.field(Side::Inner, 0, "x", Type::I8);
    let ten = b.literal(Value::int(Type::I8, 10));
    let predicate = b.call(Compare::Lt, &[b.call(Arith::Add, &[x, ten]), ten]);
    let safe = within(Type::I8, -100, 100);
    assert_snapshot!(derive(&b, predicate, interval(), safe), @"
    always: x.hi + 10 < 10
    maybe: x.lo + 10 < 10
    ");
    assert_snapshot!(derive(&b, predicate, interval(), Facts { kinds: Kinds::NUMBER | Kinds::NULL, ..safe }), @"
    always: (!has_number(x) || x.hi + 10 < 10) && !has_null(x)
    maybe: has_number(x) && x.lo + 10 < 10
    ");
    assert_snapshot!(derive(&b, predicate, interval(), within(Type::I8, -100, 120)), @"
    always: select(add_overflows(x.lo, 10) || add_overflows(x.hi, 10), 127, x.hi + 10) < 10
    maybe: select(add_overflows(x.lo, 10) || add_overflows(x.hi, 10), -128, x.lo + 10) < 10
    ");
}

#[test]
fn what_has_no_rule_is_maybe() {
    let b = Builder::default();
    let small = b.call(Compare::Lt, &[b.field(Side::Inner, 0, "x", Type::F64), b.float(5.0)]);
    let (opaque, facts) = (b.opaque("f(s)", Type::Bool), within(Type::F64, -100, 100));
    assert_snapshot!(derive(&b, b.call(Logic::And, &[opaque, small]), interval(), facts), @"
    always: false
    maybe: x.lo < 5
    ");
    assert_snapshot!(derive(&b, b.call(Logic::Or, &[small, opaque]), interval(), facts), @"
    always: x.hi < 5
    maybe: true
    ");
}

#[test]
fn analysis_grows_in_step_with_the_expression() {
    let size = |depth: usize| {
        let b = Builder::default();
        let [x, y] = [0, 1].map(|column| b.field(Side::Inner, column, "x", Type::F64));
        let product = (0..depth).fold(x, |e, _| b.call(Arith::Mul, &[b.call(Arith::Sub, &[e, y]), e]));
        let predicate = b.call(Compare::Lt, &[product, y]);
        let mut arena = b.arena();
        let test =
            analyse(&mut arena, predicate, &|_| interval(), Assumptions::Facts(&|_, ty| Facts::unknown(ty)))
                .unwrap();
        (arena.reachable(&[test.always, test.maybe]).len(), arena.display(test.maybe).len())
    };
    let (small, large) = (size(20), size(40));
    assert!(large.0 < 3 * small.0 && large.1 < 3 * small.1, "{small:?} grew to {large:?}");
}
