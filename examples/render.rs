//! Renders a mesh with shadows, from the one query in `sql/render.sql`.
//!
//! Run it with `cargo run --release --example render -- picture.png [mesh.obj]`. With no mesh, it makes a knot.

use std::error::Error;
use std::fs::File;
use std::io::BufWriter;

use bonsai_datafusion::BonsaiExt;
use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::{Float64Type, Int64Type};
use datafusion::error::Result;
use datafusion::prelude::{DataFrame, SessionContext};

const SIZE: [u32; 2] = [800, 600];
/// The light that reaches every pixel.
const AMBIENT: f64 = 0.03;

async fn context(mesh: Option<&str>) -> Result<SessionContext> {
    let ctx = SessionContext::new().with_bonsai()?;
    let load =
        |path: &str| format!("CREATE TABLE mesh AS SELECT * FROM read_mesh('{}')", path.replace('\'', "''"));
    ctx.sql(&mesh.map_or_else(|| include_str!("sql/knot.sql").to_owned(), load)).await?;
    Ok(ctx)
}

async fn colours(ctx: &SessionContext, [width, height]: [u32; 2]) -> Result<DataFrame> {
    // `range` takes no parameters.
    ctx.sql(
        &include_str!("sql/render.sql").replace("$1", &width.to_string()).replace("$2", &height.to_string()),
    )
    .await
}

/// Three bytes for each pixel, row by row.
fn picture(colours: &[RecordBatch], [width, height]: [u32; 2]) -> Vec<u8> {
    let encode = |light: f64| (255.0 * (light + AMBIENT).powf(1.0 / 2.2)) as u8;
    let mut bytes = vec![encode(0.0); 3 * (width * height) as usize];
    for (batch, channel) in colours.iter().flat_map(|batch| (0..3).map(move |channel| (batch, channel))) {
        let pixels = batch.column(0).as_primitive::<Int64Type>().values();
        for (&pixel, &light) in
            pixels.iter().zip(batch.column(1 + channel).as_primitive::<Float64Type>().values())
        {
            bytes[3 * pixel as usize + channel] = encode(light);
        }
    }
    bytes
}

async fn render(output: &str, mesh: Option<&str>) -> Result<(), Box<dyn Error>> {
    let colours = colours(&context(mesh).await?, SIZE).await?.collect().await?;
    let file = File::create(output).map_err(|error| format!("cannot write {output}: {error}"))?;
    let mut encoder = png::Encoder::new(BufWriter::new(file), SIZE[0], SIZE[1]);
    encoder.set_color(png::ColorType::Rgb);
    let mut writer = encoder.write_header()?;
    writer.write_image_data(&picture(&colours, SIZE))?;
    Ok(writer.finish()?)
}

#[tokio::main]
async fn main() {
    let outcome = match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [output, mesh @ ..] if mesh.len() <= 1 && output.ends_with(".png") => {
            render(output, mesh.first().map(String::as_str)).await
        }
        _ => Err("usage: render PICTURE.png [MESH]".into()),
    };
    if let Err(error) = outcome {
        eprintln!("{error}");
        std::process::exit(1);
    }
}

#[tokio::test]
async fn both_kinds_of_ray_run_as_traversals_and_the_knot_casts_a_shadow() -> Result<()> {
    use datafusion::physical_plan::{collect, displayable};
    const SMALL: [u32; 2] = [16, 12];

    let ctx = context(None).await?;
    let plan = colours(&ctx, SMALL).await?.create_physical_plan().await?;
    let shown = displayable(plan.as_ref()).indent(false).to_string();
    assert_eq!(shown.matches("BonsaiJoinExec").count(), 2, "{shown}");
    let bytes = picture(&collect(plan, ctx.task_ctx()).await?, SMALL);
    let (knot, ground): (Vec<&[u8]>, Vec<&[u8]>) = bytes.chunks(3).partition(|pixel| pixel[0] > pixel[2]);
    assert!(knot.len() > 20 && ground.iter().any(|pixel| pixel[0] < 150) && ground[0][0] > 200, "{bytes:?}");

    ctx.sql("CREATE OR REPLACE TABLE mesh AS SELECT * FROM mesh WHERE triangle['a']['z'] > 1.845").await?;
    let ours = picture(&colours(&ctx, SMALL).await?.collect().await?, SMALL);
    ctx.sql("SET bonsai.enabled = false").await?;
    assert_eq!(ours, picture(&colours(&ctx, SMALL).await?.collect().await?, SMALL));
    Ok(())
}
