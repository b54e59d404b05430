//! Every bound rule, against the reference, on awkward values.

use bonsai_planner::internal::*;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};

use crate::reference::{Row, evaluate, facts, holds, order};
use crate::{Builder, interval};

const COMPARES: [Compare; 4] = [Compare::Lt, Compare::Le, Compare::Eq, Compare::Ne];
const BITWISE: [Bitwise; 6] =
    [Bitwise::Count, Bitwise::And, Bitwise::Or, Bitwise::Xor, Bitwise::Shl, Bitwise::Shr];
const EXPONENTS: [f64; 10] = [2.0, 3.0, 4.0, 1.0, 0.5, 1.5, -1.0, -2.0, -0.5, 0.0];

/// Those whose bounds are the least and greatest results themselves.
fn tight_operators() -> Vec<Op> {
    use Monotone::*;
    [
        &[Arith::Add, Arith::Sub, Arith::Mul, Arith::Div].map(Op::from)[..],
        &[Sqrt, Round, Floor, Ceil, Trunc, Signum].map(Op::from),
        &[Sign::Neg.into(), Sign::Abs.into(), Choice::Greatest.into(), Choice::Least.into()],
        &[Calendar::FloorDiv(3), Calendar::FloorMod(3)].map(Op::from),
        &Type::NUMBERS.map(Op::Cast),
    ]
    .concat()
}

/// Those whose bounds allow for a library's error.
fn widened_operators() -> Vec<Op> {
    use Library::*;
    let monotone = [Exp, Ln, Log2, Log10, Cbrt, Asin, Acos, Atan, Sinh, Cosh, Tanh].map(Op::from);
    [&monotone[..], &[Angle::Sin, Angle::Cos, Angle::Tan, Angle::Atan2].map(Op::from)].concat()
}

fn operators() -> Vec<Op> {
    [
        &tight_operators()[..],
        &widened_operators(),
        &BITWISE.map(Op::from),
        &[Op::Power, Op::Remainder, Choice::Case.into()],
        &[Arith::Add, Arith::Sub, Arith::Mul].map(|op| Checked(op).into()),
        &[Type::I8, Type::U8, Type::I32, Type::I64, Type::U64].map(|ty| TryCast(ty).into()),
    ]
    .concat()
}

fn awkward(ty: Type) -> Vec<Option<Value>> {
    let Range { lo, hi } = ty.range();
    let values: Vec<Value> = if ty.is_float() {
        let largest = if ty == Type::F32 { f32::MAX.into() } else { f64::MAX };
        let least = if ty == Type::F32 { f32::from_bits(1).into() } else { f64::from_bits(1) };
        let sizes = [
            0.0,
            least,
            0.5f64.next_down(),
            0.5,
            1.0,
            std::f64::consts::FRAC_PI_2,
            std::f64::consts::PI,
            2.5,
            3.0,
            128.0,
            255.5,
            16777217.0,
            2f64.powi(31),
            2f64.powi(63),
            largest.sqrt(),
            largest,
            f64::INFINITY,
            f64::NAN,
        ];
        sizes.into_iter().flat_map(|size| [size, -size]).map(|number| Value::float(ty, number)).collect()
    } else {
        let (lo, hi) = (lo.as_int(), hi.as_int());
        let numbers = [
            lo,
            lo + 1,
            -3,
            -2,
            -1,
            0,
            1,
            2,
            3,
            7,
            hi.isqrt(),
            hi.isqrt() + 1,
            hi / 2,
            hi / 2 + 1,
            hi - 1,
            hi,
        ];
        numbers.into_iter().map(|number| Value::int(ty, number)).collect()
    };
    values.into_iter().map(Some).chain([None]).collect()
}

fn config(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() }
}

/// Choices that grow an expression, one operator at a time.
type Recipe = Vec<(Index, Index, Index)>;

/// Returns `x`, `y`, and all that the recipe makes of them.
fn grow(b: &Builder, types: [Type; 2], recipe: &Recipe, operators: &[Op]) -> Vec<ExprId> {
    let mut made = vec![b.field(Side::Inner, 0, "x", types[0]), b.field(Side::Inner, 1, "y", types[1])];
    for (op, first, second) in recipe {
        let (op, first) = (op.get(operators).clone(), *first.get(&made));
        let ty = b.0.borrow().ty(first);
        let constants = awkward(ty)
            .into_iter()
            .map(|value| value.map_or_else(|| b.0.borrow_mut().null(ty), |value| b.literal(value)));
        let alike: Vec<ExprId> = made.iter().copied().filter(|&id| b.0.borrow().ty(id) == ty).collect();
        let choices: Vec<ExprId> = alike.iter().copied().cycle().take(40).chain(constants).collect();
        let operands = match op {
            Op::Power if second.index(3) > 0 => vec![first, b.float(*second.get(&EXPONENTS))],
            Op::Choice(Choice::Case) => {
                vec![b.call(Compare::Lt, &[*second.get(&alike), first]), first, *second.get(&choices)]
            }
            _ if op.result_type(&[ty]).is_some() => vec![first],
            _ => vec![first, *second.get(&choices)],
        };
        made.extend(b.0.borrow_mut().call(op, &operands));
    }
    made
}

fn pick_rows(types: [Type; 2], picks: &[[Index; 2]]) -> Vec<Row> {
    picks.iter().map(|pick| [0, 1].map(|column| *pick[column].get(&awkward(types[column])))).collect()
}

/// Checks a predicate on a node of `rows`, in a tree that holds `others` too.
fn check(
    arena: &Arena,
    predicate: ExprId,
    rows: &[Row],
    others: &[Row],
    known: &[Known; 2],
) -> Result<(), TestCaseError> {
    let uniform = |row: &Row| {
        [0, 1].map(|column| if known[column] == Known::Value { rows[0][column] } else { row[column] })
    };
    let rows: Vec<Row> = rows.iter().map(uniform).collect();
    let root = [&rows, others].concat();
    let root_facts = |field: Field, ty| facts(&root, field.column, ty);
    for assume in [&root_facts as &dyn Fn(Field, Type) -> Facts, &|_, ty| Facts::unknown(ty), &|field, ty| {
        root_facts(field, ty).loosened()
    }] {
        let mut arena = arena.clone();
        let test =
            analyse(&mut arena, predicate, &|field| known[field.column].clone(), Assumptions::Facts(assume))
                .unwrap();
        let (always, maybe) = (holds(&arena, test.always, &rows), holds(&arena, test.maybe, &rows));
        for row in &rows {
            let is_true = evaluate(&arena, predicate, row) == Ok(Some(Value::bool(true)));
            let text =
                || format!("{} on {row:?} among {rows:?}, knowing {known:?}", arena.display(predicate));
            prop_assert!(is_true || !always, "always holds, but not {}", text());
            prop_assert!(!is_true || maybe, "maybe fails, but {}", text());
        }
    }
    Ok(())
}

fn with_bits() -> Known {
    Known::Summaries(vec![Summary::INTERVAL, BITS])
}

fn knowledge() -> impl Strategy<Value = [Known; 2]> {
    prop::array::uniform2(select(vec![
        interval(),
        interval(),
        with_bits(),
        Known::Value,
        Known::Value,
        Known::Summaries(Vec::new()),
    ]))
}

/// Comparisons with the values that `id` really takes, which is where a bound is most likely wrong.
fn probes(b: &Builder, id: ExprId, rows: &[Row], compare: Compare, extra: &Index) -> Vec<ExprId> {
    let arena = b.arena();
    let taken = rows.iter().filter_map(|row| evaluate(&arena, id, row).ok().flatten());
    let limits = taken.chain(*extra.get(&awkward(arena.ty(id)))).map(|value| b.literal(value));
    limits
        .flat_map(|limit| [b.call(compare, &[id, limit]), b.call(compare, &[limit, id])])
        .chain([b.call(Op::IsNull, &[id])])
        .collect()
}

#[test]
fn each_rule_is_sound_on_each_type() {
    let inputs = (
        prop::collection::vec(any::<[Index; 2]>(), 1..5),
        0..2usize,
        knowledge(),
        select(COMPARES.to_vec()),
        any::<Index>(),
    );
    for (ty, op) in Type::NUMBERS.into_iter().flat_map(|ty| operators().into_iter().map(move |op| (ty, op))) {
        let b = Builder::default();
        let [x, y] = [0, 1].map(|column| b.field(Side::Inner, column, ["x", "y"][column], ty));
        let powers = EXPONENTS.map(|exponent| vec![x, b.float(exponent)]);
        let case = vec![b.call(Compare::Lt, &[x, b.literal(Value::whole(ty, 2))]), x, y];
        let mut operands = vec![vec![x], vec![x, y], vec![x, x], case];
        operands.extend(powers.into_iter().filter(|_| op == Op::Power));
        for id in operands
            .iter()
            .filter_map(|operands| b.0.borrow_mut().call(op.clone(), operands).ok())
            .collect::<Vec<_>>()
        {
            let cases = if matches!(op, Op::Cast(_)) { 25 } else { 80 };
            proptest!(config(cases), |((picks, elsewhere, known, compare, extra) in &inputs)| {
                let (b, all) = (Builder(b.arena().into()), pick_rows([ty; 2], &picks));
                let (others, rows) = all.split_at(elsewhere.min(all.len() - 1));
                for predicate in probes(&b, id, rows, compare, &extra) {
                    check(&b.arena(), predicate, rows, others, &known)?;
                }
            });
        }
    }
}

proptest! {
    #![proptest_config(config(3000))]

    #[test]
    fn rules_are_sound_together(
        types in prop_oneof![select(Type::NUMBERS.to_vec()).prop_map(|ty| [ty; 2]), Just([Type::F64; 2]), prop::array::uniform2(select(Type::NUMBERS.to_vec()))],
        recipe in prop::collection::vec(any::<(Index, Index, Index)>(), 0..14),
        picks in prop::collection::vec(any::<[Index; 2]>(), 1..4),
        known in knowledge(),
        atoms in prop::collection::vec((any::<[Index; 3]>(), select(COMPARES.to_vec()), select(vec![Logic::And, Logic::Or]), any::<bool>()), 1..4),
    ) {
        let (b, rows) = (Builder::default(), pick_rows(types, &picks));
        let made = grow(&b, types, &recipe, &operators());
        let mut predicate = None;
        for ([value, extra, probe], compare, logic, negate) in atoms {
            let id = *value.get(&made[made.len() / 2..]);
            let alike = made.iter().filter(|&&other| b.0.borrow().ty(other) == b.0.borrow().ty(id)).copied().collect::<Vec<_>>();
            let atoms = [probes(&b, id, &rows, compare, &extra), vec![b.call(compare, &[id, *extra.get(&alike)]); 3]].concat();
            let atom = *probe.get(&atoms);
            let joined = predicate.map_or(atom, |earlier| b.call(logic, &[earlier, atom]));
            predicate = Some(if negate { b.call(Logic::Not, &[joined]) } else { joined });
        }
        check(&b.arena(), predicate.unwrap(), &rows, &[], &known)?;
    }
}

proptest! {
    #![proptest_config(config(1500))]

    #[test]
    fn bits_are_sound_through_casts_choices_and_each_other(
        types in prop::array::uniform2(select(Type::INTEGERS)),
        recipe in prop::collection::vec(any::<(Index, Index, Index)>(), 1..8),
        picks in prop::collection::vec(any::<[Index; 2]>(), 1..4),
        known in prop::array::uniform2(select(vec![with_bits(), with_bits(), interval(), Known::Value])),
        (compare, extra) in (select(COMPARES.to_vec()), any::<Index>()),
    ) {
        let others = [Choice::Case.into(), Op::Cast(types[0]), Op::Cast(types[1]), Arith::Sub.into()];
        let (b, rows) = (Builder::default(), pick_rows(types, &picks));
        let made = grow(&b, types, &recipe, &[&BITWISE.map(Op::from)[..], &others].concat());
        for predicate in probes(&b, made[made.len() - 1], &rows, compare, &extra) {
            check(&b.arena(), predicate, &rows, &[], &known)?;
        }
    }
}

/// Intervals alone would leave the first two open.
#[test]
fn bits_decide_a_mask_wherever_a_node_agrees_on_it() {
    for (flags, known, wanted, verdict) in [
        (&[12, 29, -1][..], with_bits(), 12, [true, true]),
        (&[0, 8, 27], with_bits(), 4, [false, false]),
        (&[4, 12], with_bits(), 12, [false, true]),
        (&[44, 47], interval(), 12, [true, true]),
        (&[32, 39], interval(), 12, [false, false]),
    ] {
        let (b, int) = (Builder::default(), |number| Value::int(Type::I64, number));
        let wide = b.call(Op::Cast(Type::I64), &[b.field(Side::Inner, 0, "flags", Type::I32)]);
        let predicate =
            b.call(Compare::Eq, &[b.call(Bitwise::And, &[wide, b.literal(int(12))]), b.literal(int(wanted))]);
        let rows = Vec::from_iter(flags.iter().map(|&number| [Some(Value::int(Type::I32, number)); 2]));
        let (mut arena, unknown) = (b.arena(), Assumptions::Facts(&|_, ty| Facts::unknown(ty)));
        let test = analyse(&mut arena, predicate, &|_| known.clone(), unknown).unwrap();
        assert_eq!([test.always, test.maybe].map(|id| holds(&arena, id, &rows)), verdict, "{flags:?}");
    }
}

/// The bounds of `id` are its least and greatest values, on every box of small numbers.
fn assert_tight(b: &Builder, id: ExprId, ty: Type, lefts: &[(i8, i8)], rights: &[(i8, i8)]) {
    for ((x0, x1), (y0, y1)) in lefts.iter().flat_map(|&left| rights.iter().map(move |&right| (left, right)))
    {
        let number = |n: i8| {
            Some(if ty.is_float() { Value::float(ty, f64::from(n) * 0.75) } else { Value::whole(ty, n) })
        };
        let rows: Vec<Row> = (x0..=x1).flat_map(|x| (y0..=y1).map(move |y| [number(x), number(y)])).collect();
        let b = Builder(b.arena().into());
        let results: Result<Vec<_>, _> =
            rows.iter().map(|row| evaluate(&b.0.borrow(), id, row).map(Option::unwrap)).collect();
        let Ok(results) = results else { continue };
        let [least, greatest] =
            [results.iter().min_by(|a, b| order(**a, **b)), results.iter().max_by(|a, b| order(**a, **b))];
        let [least, greatest] = [least, greatest].map(|value| b.literal(*value.unwrap()));
        let inside =
            b.call(Logic::And, &[b.call(Compare::Le, &[least, id]), b.call(Compare::Le, &[id, greatest])]);
        let outside = b.call(Logic::Not, &[inside]);
        let mut arena = b.arena();
        let mut test = |predicate| {
            analyse(&mut arena, predicate, &|_| interval(), Assumptions::Facts(&|_, ty| Facts::unknown(ty)))
                .unwrap()
        };
        let (inside, outside) = (test(inside), test(outside));
        let text = format!("{} for {ty} x in {x0}..={x1}, y in {y0}..={y1}", arena.display(id));
        assert!(holds(&arena, inside.always, &rows) && !holds(&arena, outside.maybe, &rows), "{text}");
    }
}

#[test]
fn each_rule_is_tight_where_nothing_overflows() {
    for (ty, op) in
        Type::NUMBERS.into_iter().flat_map(|ty| tight_operators().into_iter().map(move |op| (ty, op)))
    {
        let b = Builder::default();
        let [x, y] = [0, 1].map(|column| b.field(Side::Inner, column, ["x", "y"][column], ty));
        let (lefts, rights): (&[_], &[_]) = match (ty.is_unsigned(), &op) {
            (true, _) => (&[(5, 9), (6, 6)], &[(1, 4), (2, 2)]),
            (false, Op::Arith(Arith::Div)) => (&[(-7, -2), (-3, 5), (0, 6)], &[(-4, -1), (2, 3)]),
            (false, _) => (&[(-7, -2), (-3, 5), (0, 6), (4, 4)], &[(-4, -1), (-2, 3), (2, 3)]),
        };
        let square = (op == Arith::Mul.into()).then(|| vec![x, x]);
        for operands in [vec![x], vec![x, y]].into_iter().chain(square) {
            let made = b.0.borrow_mut().call(op.clone(), &operands);
            made.into_iter().for_each(|id| assert_tight(&b, id, ty, lefts, rights));
        }
    }
}

#[test]
fn power_is_tight_but_for_its_widening() {
    for (exponent, from, to, least, greatest) in [
        (2.0, -3.0, 2.0, 0.0, 9.0),
        (3.0, -2.0, 3.0, -8.0, 27.0),
        (0.5, 4.0, 9.0, 2.0, 3.0),
        (-1.0, -4.0, -2.0, -0.5, -0.25),
        (-2.0, 2.0, 4.0, 0.0625, 0.25),
    ] {
        let b = Builder::default();
        let power = b.call(Op::Power, &[b.field(Side::Inner, 0, "x", Type::F64), b.float(exponent)]);
        let inside = [[b.float(least - 1e-12), power], [power, b.float(greatest + 1e-12)]]
            .map(|operands| b.call(Compare::Le, &operands));
        let (inside, rows) =
            (b.call(Logic::And, &inside), [from, to].map(|x| [Some(Value::float(Type::F64, x)); 2]));
        let mut arena = b.arena();
        let test =
            analyse(&mut arena, inside, &|_| interval(), Assumptions::Facts(&|_, ty| Facts::unknown(ty)))
                .unwrap();
        assert!(holds(&arena, test.always, &rows), "power(x, {exponent})");
    }
}

/// Between its ends, a dense run of numbers shows where a function turns or jumps.
#[test]
fn library_functions_are_sound_and_nearly_tight_on_dense_ranges() {
    for (ty, op) in [Type::F32, Type::F64]
        .into_iter()
        .flat_map(|ty| widened_operators().into_iter().map(move |op| (ty, op)))
    {
        for (from, to) in
            [(0.1, 0.9), (-0.8, 0.3), (1.0, 2.0), (2.0, 5.0), (-9.0, -2.0), (-1e-9, 3e-9), (1e6, 1e6 + 2.0)]
        {
            let b = Builder::default();
            let [x, y] = [0, 1].map(|column| b.field(Side::Inner, column, ["x", "y"][column], ty));
            let id = b.call(op.clone(), &[x, y][..if op == Angle::Atan2.into() { 2 } else { 1 }]);
            let row = |step: u32| {
                [from + (to - from) * f64::from(step) / 400.0, 0.5].map(|x| Some(Value::float(ty, x)))
            };
            let rows: Vec<Row> = (0..=400).map(row).collect();
            let mut results: Vec<f64> = rows
                .iter()
                .map(|row| evaluate(&b.0.borrow(), id, row).unwrap().unwrap().as_float())
                .collect();
            results.sort_by(f64::total_cmp);
            let [least, greatest] = [results[0], results[400]];
            let beyond = |lo: f64, hi: f64| {
                let [lo, hi] = [lo, hi].map(|end| b.literal(Value::float(ty, end)));
                [b.call(Compare::Le, &[id, lo]), b.call(Compare::Le, &[hi, id])]
            };
            for predicate in beyond(least, greatest) {
                check(&b.arena(), predicate, &rows, &[], &[interval(), interval()]).unwrap();
            }
            // A pole or a NaN leaves no finite bound.
            if greatest - least < 50.0 && !(op == Angle::Tan.into() && greatest - least > 10.0) {
                let margin = 1e-2 * (greatest - least) + 1e-5 * greatest.abs().max(least.abs()) + 1e-30;
                for predicate in beyond(least - margin, greatest + margin) {
                    let (mut arena, unknown) = (b.arena(), Assumptions::Facts(&|_, ty| Facts::unknown(ty)));
                    let test = analyse(&mut arena, predicate, &|_| interval(), unknown).unwrap();
                    assert!(!holds(&arena, test.maybe, &rows), "{op} of {ty} from {from} to {to}");
                }
            }
        }
    }
}

#[test]
fn null_and_signed_nan_are_decided_without_the_host() {
    let b = Builder::default();
    let shifted = b.call(Arith::Sub, &[b.field(Side::Inner, 0, "x", Type::F64), b.float(2.0)]);
    let predicate = b.call(Compare::Lt, &[shifted, b.float(5.0)]);
    for known in [Known::Value, interval()] {
        let mut arena = b.arena();
        let test = analyse(
            &mut arena,
            predicate,
            &|_| known.clone(),
            Assumptions::Facts(&|_, ty| Facts::unknown(ty)),
        )
        .unwrap();
        for (x, expected) in
            [(None, false), (Some(f64::NAN), false), (Some(-f64::NAN), true), (Some(f64::INFINITY), false)]
        {
            let rows = [[x.map(|x| Value::float(Type::F64, x)); 2]];
            assert_eq!([test.always, test.maybe].map(|id| holds(&arena, id, &rows)), [expected; 2], "{x:?}");
        }
    }
}
