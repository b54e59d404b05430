//! One suite for every back end. The expected masks come from evaluating one lane at a time.

use std::sync::Arc;

use bonsai_planner::internal::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::tape::{Asked, Asking, Input, Instruction, Step};
use super::{Backend, Generator, Interpreter, MachineCode, Scratch, Tape};
use crate::column::{Native, Packed, with_native};
use crate::lanes::{Item, WIDTH};

type Maker = fn(Arc<Tape>) -> Box<dyn Backend>;

macro_rules! suite {
    ($name:ident: $make:expr) => {
        mod $name {
            use super::*;

            #[test]
            fn computes_every_operator_on_every_type() {
                every_operator($make);
            }

            #[test]
            fn keeps_items_and_outputs_apart() {
                items_and_outputs($make);
            }

            #[test]
            fn reads_the_answers_about_solids() {
                questions($make);
            }

            #[test]
            fn keeps_more_values_than_there_are_registers() {
                long_tapes($make);
            }
        }
    };
}

fn compiled(tape: &Arc<Tape>, generator: Generator) -> Box<dyn Backend> {
    Box::new(MachineCode::new(tape, generator).expect("declined"))
}

suite!(interpreter: |tape| Box::new(Interpreter { tape }));
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
suite!(cranelift: |tape| compiled(&tape, Generator::CRANELIFT));
#[cfg(target_arch = "x86_64")]
suite!(avx2_if_present: |tape| compiled(&tape, Generator::best()));

fn samples(ty: Type) -> Vec<Value> {
    if ty.is_float() {
        let sizes = [
            0.0,
            1e-40,
            0.5f64.next_down(),
            0.5,
            1.0,
            2.5,
            3.7,
            300.0,
            4503599627370497.0,
            1e19,
            3e38,
            1e308,
            f64::INFINITY,
        ];
        return sizes
            .into_iter()
            .flat_map(|size| [size, -size])
            .map(|number| Value::float(ty, number))
            .collect();
    }
    let (lo, hi) = (ty.range().lo.as_int(), ty.range().hi.as_int());
    let numbers = [
        lo,
        lo + 1,
        -7,
        -2,
        -1,
        0,
        1,
        2,
        3,
        12,
        hi.isqrt() + 1,
        (1 << 60) + (1 << 36) + 1,
        (1 << 53) + 1,
        -(1 << 53) - 3,
        (1 << 31) + 5,
        hi / 2,
        hi / 2 + 1,
        hi - 1,
        hi,
    ];
    numbers.into_iter().map(|number| Value::int(ty, number)).collect()
}

fn packed(values: &[Value]) -> Packed {
    with_native!(values[0].ty(), T => Packed::new(values.iter().map(|value| T::from_lane(value.lane())).collect()))
}

#[derive(Default)]
struct Script {
    inputs: Vec<Input>,
    columns: Vec<Packed>,
    steps: Vec<Step>,
    scores: Vec<usize>,
}

impl Script {
    fn push(&mut self, instruction: Instruction, ty: Type, varying: bool) -> usize {
        self.steps.push(Step { instruction, ty, varying });
        self.steps.len() - 1
    }

    fn load(&mut self, side: Side, values: &[Value]) -> usize {
        let ty = values[0].ty();
        self.inputs.push(Input { field: Field { side, column: self.inputs.len() }, part: Part::Value, ty });
        self.columns.push(packed(values));
        self.push(Instruction::Load(self.inputs.len() - 1), ty, side == Side::Inner)
    }

    fn call(&mut self, op: impl Into<Op>, operands: &[usize]) -> usize {
        let (op, types) = (op.into(), operands.iter().map(|&step| self.steps[step].ty).collect::<Vec<_>>());
        let varying = operands.iter().any(|&step| self.steps[step].varying);
        let ty = op.result_type(&types).unwrap();
        self.push(Instruction::Call(op, operands.to_vec()), ty, varying)
    }

    fn run(self, make: Maker, outputs: Vec<usize>, items: &[Item]) -> (Vec<u16>, Vec<[f64; WIDTH]>) {
        let mut masks = vec![0; outputs.len() * items.len()];
        let backend = make(Arc::new(Tape {
            outlines: Arc::default(),
            sequences: Vec::new(),
            inputs: self.inputs,
            steps: self.steps,
            outputs,
            scores: self.scores,
        }));
        let mut scratch = Scratch::default();
        backend.run(&self.columns, items, &mut masks, &mut scratch);
        (masks, scratch.scores)
    }
}

fn operators() -> Vec<Op> {
    use Primitive::*;
    let arith = [Arith::Add, Arith::Sub, Arith::Mul, Arith::Div];
    [
        &arith.map(Op::from)[..],
        &arith.map(|op| Overflows(op).into()),
        &[Compare::Lt, Compare::Le, Compare::Eq, Compare::Ne].map(Op::from),
        &[
            Monotone::Sqrt,
            Monotone::Round,
            Monotone::Floor,
            Monotone::Ceil,
            Monotone::Trunc,
            Monotone::Nearest,
        ]
        .map(Op::from),
        &[Min, Max, Select, IsNan, Has(Kinds::NULL), Has(Kinds::NAN)].map(Op::from),
        &[
            Sign::Neg.into(),
            Sign::Abs.into(),
            Op::Power,
            Op::Remainder,
            Angle::SinPi.into(),
            Angle::SinPiAcute.into(),
        ],
        &[
            Bitwise::And,
            Bitwise::Or,
            Bitwise::Xor,
            Bitwise::Shl,
            Bitwise::Shr,
            Bitwise::Smear,
            Bitwise::Count,
        ]
        .map(Op::from),
        &[Calendar::MonthOfDay.into(), LibraryBound(Library::Asin, End::Hi).into()],
        &Type::NUMBERS.map(Op::Cast),
    ]
    .concat()
}

fn every_operator(make: Maker) {
    for (ty, op) in Type::NUMBERS.into_iter().flat_map(|ty| operators().into_iter().map(move |op| (ty, op))) {
        let signatures = [vec![ty], vec![ty, ty], vec![Type::Bool, ty, ty]];
        let Some(arity) = signatures.iter().position(|types| op.result_type(types).is_some()) else {
            continue;
        };
        let mut values = samples(ty);
        values.extend((op == Primitive::IsNan.into()).then(|| Value::float(ty, f64::NAN)));
        let (a, b): (Vec<Value>, Vec<Value>) =
            values.iter().flat_map(|&a| values.iter().map(move |&b| (a, b))).unzip();
        let expected: Vec<Value> = (a.iter().zip(&b))
            .map(|(&a, &b)| op.apply(&[Op::from(Compare::Lt).apply(&[a, b]), b, a][2 - arity..]))
            .collect();

        let mut script = Script::default();
        let (first, second) = (script.load(Side::Inner, &a), script.load(Side::Inner, &b));
        let less = script.call(Compare::Lt, &[first, second]);
        let mut result = script.call(op.clone(), &[less, second, first][2 - arity..]);
        if expected[0].ty() != Type::Bool {
            let wanted = script.load(Side::Inner, &expected);
            result = script.call(Compare::Eq, &[result, wanted]);
        }
        let items: Vec<Item> =
            (0..a.len() as u32).step_by(WIDTH).map(|start| Item { start, ..Item::default() }).collect();
        let (masks, _) = script.run(make, vec![result], &items);
        for (row, expected) in expected.into_iter().enumerate() {
            let wanted = if expected.ty() == Type::Bool { expected.as_bool() } else { !expected.is_nan() };
            assert_eq!(
                masks[row / WIDTH] >> (row % WIDTH) & 1 == 1,
                wanted,
                "{op} of {:?}, {:?} is {expected:?}",
                b[row],
                a[row]
            );
        }
    }
}

fn items_and_outputs(make: Maker) {
    for ty in Type::NUMBERS {
        let values: Vec<Value> = (0..100).map(|n: i32| Value::whole(ty, (n * 37 % 101 - 50) as i8)).collect();
        let ten = Value::whole(ty, 10);
        let mut script = Script::default();
        let (uniform, varying) = (script.load(Side::Outer, &values), script.load(Side::Inner, &values));
        let constant = script.push(Instruction::Constant(ten.lane()), ty, false);
        let small = script.call(Compare::Lt, &[uniform, constant]);
        let below = script.call(Compare::Lt, &[varying, uniform]);
        let not_below = script.call(Logic::Not, &[below]);
        let outputs = vec![
            small,
            script.call(Logic::And, &[small, below]),
            script.call(Logic::Or, &[small, not_below]),
        ];

        // Starts are not aligned, and some are so late that their lanes lie in the padding.
        let items: Vec<Item> =
            (0..77).map(|n| Item { outer: n * 13 % 100, start: (n * 29 + 99) % 100, live: 0 }).collect();
        script.scores = [varying, uniform].map(|step| script.call(Op::Cast(Type::F64), &[step])).to_vec();
        let (masks, scores) = script.run(make, outputs, &items);
        for (index, item) in items.iter().enumerate() {
            let outer = values[item.outer as usize];
            for (lane, inner) in values[item.start as usize..].iter().take(WIDTH).enumerate() {
                assert_eq!(
                    [scores[2 * index][lane], scores[2 * index + 1][lane]],
                    [inner.as_float(), outer.as_float()]
                );
                let (small, below) = (outer.compare(ten).is_lt(), inner.compare(outer).is_lt());
                let found = [0, 1, 2].map(|output| masks[output * items.len() + index] >> lane & 1 == 1);
                assert_eq!(
                    found,
                    [small, small && below, small || !below],
                    "{ty}, item {index}, lane {lane}"
                );
            }
        }
    }
}

/// Random steps on any earlier ones, some of which call back to Rust.
fn long_tapes(make: Maker) {
    let ops: [Op; 7] = [
        Arith::Add.into(),
        Arith::Sub.into(),
        Arith::Mul.into(),
        Primitive::Min.into(),
        Primitive::Max.into(),
        Primitive::Select.into(),
        Op::Remainder,
    ];
    for seed in 0..16 {
        let mut rng = StdRng::seed_from_u64(seed);
        let ty = [Type::I64, Type::I32, Type::U64, Type::U16][seed as usize % 4];
        let ops = &ops[..ops.len() - seed as usize / 4 % 2];
        let items: Vec<Item> = (0..3).map(|n| Item { outer: 2 - n, start: 7 * n, live: 0 }).collect();
        let lanes = || items.iter().flat_map(|item| (0..WIDTH).map(move |lane| (item, lane)));
        let mut script = Script::default();
        // Each step of the type, with its value in every lane.
        let mut known: Vec<(usize, Vec<Value>)> = Vec::new();
        for side in [Side::Inner, Side::Outer, Side::Given].repeat(8) {
            let column: Vec<Value> = (0..40).map(|_| Value::whole(ty, rng.random_range(1..100))).collect();
            let row = |(item, lane): (&Item, usize)| {
                [item.outer as usize, item.start as usize + lane, 0][side as usize]
            };
            known.push((script.load(side, &column), lanes().map(|at| column[row(at)]).collect()));
            let constant = script.push(Instruction::Constant(column[1].lane()), ty, false);
            known.push((constant, lanes().map(|_| column[1]).collect()));
        }
        let (mut outputs, mut expected) = (Vec::new(), Vec::new());
        for _ in 0..200 {
            let [(a, left), (b, right)] = [(); 2].map(|()| known[rng.random_range(0..known.len())].clone());
            let (op, less) = (&ops[rng.random_range(0..ops.len())], script.call(Compare::Lt, &[a, b]));
            let skipped = usize::from(*op != Primitive::Select.into());
            let truths: Vec<Value> =
                left.iter().zip(&right).map(|(&a, &b)| Op::from(Compare::Lt).apply(&[a, b])).collect();
            let values = (0..truths.len()).map(|at| op.apply(&[truths[at], right[at], left[at]][skipped..]));
            known.push((script.call(op.clone(), &[less, b, a][skipped..]), values.collect()));
            if rng.random_bool(0.2) {
                outputs.push(less);
                expected.extend(truths.iter().map(|truth| truth.as_bool()));
            }
        }
        let scored = &known[known.len() - 20..];
        script.scores = scored.iter().map(|(step, _)| script.call(Op::Cast(Type::F64), &[*step])).collect();
        let (masks, scores) = script.run(make, outputs, &items);
        let found = masks.iter().flat_map(|mask| (0..WIDTH).map(move |lane| mask >> lane & 1 == 1));
        assert!(found.eq(expected), "seed {seed}");
        for (column, (_, values)) in scored.iter().enumerate() {
            let found = scores.iter().skip(column).step_by(scored.len()).flatten().copied();
            assert!(found.eq(values.iter().map(|value| value.as_float())), "seed {seed}");
        }
    }
}

fn questions(make: Maker) {
    let mut script = Script::default();
    for (column, side) in [Side::Outer, Side::Inner].into_iter().enumerate() {
        let numbers = Packed::new((0..100).map(f64::from).collect()).into_buffer();
        script.inputs.push(Input { field: Field { side, column }, part: Part::Value, ty: SOLID_FIELD });
        script.columns.push(Packed::of_solids(100, [numbers]));
    }
    let [first, second] = [(2.0, 1.0), (1.0, 2.0)].map(|(of_a, of_b)| {
        let answer = move |a: &[f64], b: &[f64]| of_a * a[0] + of_b * b[0];
        let asking = Asking { answerer: Arc::new(answer), shapes: [0, 1].map(Asked::Stored) };
        script.push(Instruction::Ask(asking), Type::F64, true)
    });
    let less = script.call(Compare::Lt, &[first, second]);
    script.scores = vec![second];
    let items: Vec<Item> = (0..40).map(|n| Item { outer: n * 13 % 80, start: 2 * n, live: 0xFFFF }).collect();
    let (masks, scores) = script.run(make, vec![less], &items);
    for (index, lane) in (0..items.len()).flat_map(|index| (0..WIDTH).map(move |lane| (index, lane))) {
        let (a, b) = (f64::from(items[index].outer), f64::from(items[index].start) + lane as f64);
        assert_eq!((masks[index] >> lane & 1 == 1, scores[index][lane]), (a < b, a + 2.0 * b));
    }
}
