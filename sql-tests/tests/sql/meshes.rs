//! Mesh files, and the constructors of 3D shapes.

use bonsai_sql_tests::Session;
use tempfile::TempDir;

use crate::spatial_suites::data;

/// Each triangle's corners, as digits.
async fn read(name: &str, bytes: &[u8]) -> Result<String, String> {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join(name);
    std::fs::write(&path, bytes).unwrap();
    let corners = ["a", "b", "c"].map(|corner| {
        format!(
            "concat({})",
            ["x", "y", "z"].map(|axis| format!("triangle['{corner}']['{axis}']::int")).join(", ")
        )
    });
    let sql = format!("SELECT {} FROM read_mesh('{}') ORDER BY id", corners.join(", "), path.display());
    Session::default().try_run(&sql).await.map(|outcome| outcome.text()).map_err(|error| error.to_string())
}

const SQUARE: [[f32; 3]; 4] = [[0.0, 0.0, 1.0], [2.0, 0.0, 1.0], [2.0, 2.0, 1.0], [0.0, 2.0, 1.0]];
const HALVES: [[usize; 3]; 2] = [[0, 1, 2], [0, 2, 3]];

fn obj() -> Vec<u8> {
    b"\xef\xbb\xbfv 0 0 1 # caf\xe9\r\nmtllib none.mtl\r\nv 2 0 1 0.5 0.5 0.5\r\nv 2 2 1\r\nv 0 2 1\r\nl 1 2\r\no part\r\nf 1/9 2//9 \\\r\n -2 -1\r\n".to_vec()
}

fn text_stl() -> Vec<u8> {
    let solid = |half: [usize; 3]| {
        let vertices = half.map(|corner| {
            format!("VERTEX {}\r\n", SQUARE[corner].map(|number| number.to_string()).join(" "))
        });
        format!(
            " SOLID\r\nFACET NORMAL 0 0 1\r\nOUTER LOOP\r\n{}ENDLOOP\r\nENDFACET\r\nENDSOLID\r\n",
            vertices.concat()
        )
    };
    HALVES.map(solid).concat().into_bytes()
}

fn binary_stl() -> Vec<u8> {
    let mut bytes = [format!("{:79}\n", "solid but binary").as_bytes(), &2_u32.to_le_bytes()].concat();
    for half in HALVES {
        bytes.extend(
            [0; 12]
                .into_iter()
                .chain(half.into_iter().flat_map(|corner| SQUARE[corner]).flat_map(f32::to_le_bytes))
                .chain([0; 2]),
        );
    }
    bytes
}

fn ply(format: &str, vertices: &str, last_index: i32) -> Vec<u8> {
    let mut bytes = format!(
        "ply\nformat {format} 1.0\nelement vertex {vertices}\nproperty float x\nproperty float y\nproperty float z\n\
         element face 1\nproperty list uchar int vertex_indices\nend_header\n"
    )
    .into_bytes();
    let ordered = |mut word: [u8; 4]| {
        word[..if format.contains("big") { 4 } else { 0 }].reverse();
        word
    };
    if format == "ascii" {
        bytes.extend(format!("0 0 1\n2 0 1\n2 2 1\n0 2 1\n4 0 1 2 {last_index}\n").bytes());
    } else {
        bytes.extend(SQUARE.into_iter().flatten().map(f32::to_le_bytes).flat_map(ordered));
        bytes.extend(
            [4].into_iter().chain([0, 1, 2, last_index].map(i32::to_le_bytes).into_iter().flat_map(ordered)),
        );
    }
    bytes
}

fn squares() -> Vec<(&'static str, Vec<u8>)> {
    let plies =
        ["ascii", "binary_little_endian", "binary_big_endian"].map(|format| ("m.ply", ply(format, "4", 3)));
    [("m.OBJ", obj()), ("m.stl", text_stl()), ("m.stl", binary_stl())].into_iter().chain(plies).collect()
}

#[tokio::test]
async fn every_format_gives_the_same_square() {
    for (name, bytes) in squares() {
        assert_eq!(read(name, &bytes).await.as_deref(), Ok("001 201 221\n001 221 021"), "{name}");
    }
}

#[tokio::test]
async fn a_concave_face_is_cut_inside_its_outline() {
    // A fan from the first corner would cover the notch at the last.
    for (face, turns) in
        [("1 2 3 4", ["000 420 120", "420 040 120"]), ("1 4 3 2", ["000 120 420", "420 120 040"])]
    {
        let found =
            read("m.obj", format!("v 0 0 0\nv 4 2 0\nv 0 4 0\nv 1 2 0\nf {face}").as_bytes()).await.unwrap();
        let is_found = |wanted: &&str| found.lines().any(|line| format!("{line} {line}").contains(wanted));
        assert!(found.lines().count() == 2 && turns.iter().all(is_found), "{found}");
    }
}

#[tokio::test]
async fn a_damaged_file_is_refused_by_name() {
    let mut absurd = binary_stl();
    absurd[80..84].fill(0xff);
    let three = "v 0 0 0\nv 1 0 0\nv 0 1 0\n";
    for (name, bytes, reason) in [
        ("m.obj", format!("{three}f 1 2 4").into(), "does not exist"),
        ("m.obj", format!("{three}f 0 1 -4").into(), "does not exist"),
        ("m.obj", format!("{three}f 1 2 3\nf 1 2").into(), "face 2 has only 2 vertices"),
        ("m.obj", format!("{three}\nv 1 x 2\nf 1 2 3").into(), "on line 5"),
        ("m.obj", Vec::new(), "no faces"),
        ("m.stl", absurd, "counts 4294967295 triangles"),
        ("m.stl", text_stl()[..60].to_vec(), "ends before endsolid"),
        ("m.ply", ply("binary_little_endian", "4000000000000", 3), "counts 4000000000000 of vertex"),
        ("m.ply", ply("ascii", "4", 4), "face 1 has the index 4"),
        ("m.ply", ply("binary_big_endian", "4", -1), "a negative one"),
        ("m.glb", obj(), "must end in"),
    ] {
        let error = read(name, &bytes).await.unwrap_err();
        assert!(error.contains(name) && error.contains(reason), "{error}");
    }
    // OBJ has no count and no end mark, so it cannot show every cut.
    for (name, bytes) in squares().into_iter().skip(1) {
        for kept in (0..bytes.len() - 3)
            .step_by(7)
            .filter(|&kept| !bytes[..kept].trim_ascii_end().ends_with(b"ENDSOLID"))
        {
            assert!(
                read(name, &bytes[..kept]).await.is_err_and(|error| error.contains(name)),
                "{name} at {kept}"
            );
        }
    }
}

#[tokio::test]
#[ignore = "needs the folder that BONSAI_SHARED names"]
async fn real_meshes_have_their_triangles() {
    for (name, count) in [
        ("skull.obj", 100_002),
        ("koala.obj", 99_994),
        ("scorpion.obj", 99_990),
        ("spot.obj", 23_062),
        ("spot_low_resolution.obj", 1654),
        ("cycloidal.ply", 43_368),
        ("featuretype.stl", 3476),
        ("fcl_env.obj", 2180),
    ] {
        let sql = format!(
            "SELECT count(triangle), max(id) + 1 FROM read_mesh('{}')",
            data("meshes").join(name).display()
        );
        assert_eq!(Session::default().run(&sql).await.text(), format!("{count} {count}"));
    }
}

#[tokio::test]
async fn constructors_give_extension_types_and_refuse_the_wrong_parts() {
    let session = Session::default();
    session.run("CREATE TABLE t AS SELECT point3(column1, 2, 3.5) AS p FROM (VALUES (1), (NULL))").await;
    let point = "{x: 1.0, y: 2.0, z: 3.5}";
    for (name, arguments, shown) in [
        ("segment3", "p, p", "{a: P, b: P}"),
        ("ray", "p, point3(1, 2, 3.5)", "{origin: P, direction: P}"),
        ("triangle", "p, p, p", "{a: P, b: P, c: P}"),
        ("sphere", "p, 0", "{centre: P, radius: 0.0}"),
        ("aabb", "p, p", "{low: P, high: P}"),
    ] {
        let outcome = session.run(&format!("SELECT {name}({arguments}) FROM t")).await;
        assert_eq!(outcome.text(), format!("{}\nNULL", shown.replace('P', point)));
        assert_eq!(
            outcome.plan.schema().field(0).extension_type_name(),
            Some(format!("bonsai.{name}").as_str())
        );
    }
    assert_eq!(session.run("SELECT sphere(NULL, -1)").await.text(), "NULL");
    for (call, reason) in [
        ("sphere(p, -1)", "must not be negative"),
        ("aabb(p, point3(9, 1, 9))", "lies beyond its high corner"),
        ("ray(p, sphere(p, 1))", "argument direction of ray must be a point3, not sphere"),
        ("point3(1, 2)", "takes the arguments (x, y, z)"),
    ] {
        let error = session.try_run(&format!("SELECT {call} FROM t")).await.err().unwrap().to_string();
        assert!(error.contains(reason), "{error}");
    }
}
