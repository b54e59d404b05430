//! Shapefiles, FlatGeobuf, GeoPackage, GeoJSON and PLY. Each is read whole, into a table in memory.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `sources` | Fetches a file and those beside it: from a disk, a store or a zip archive |
//! | `shapefile`, `dbase`, `flatgeobuf`, `geopackage`, `points` | Read one format each |
//! | `columns` | Gives attributes their types |

mod columns;
mod dbase;
mod flatgeobuf;
mod geopackage;
mod points;
mod shapefile;
mod sources;

use std::sync::Arc;

use bonsai_datafusion::internal::{read_geojson, table_of};
use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::{TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{DataFusionError, Result, plan_datafusion_err, plan_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::Expr;

use crate::Notify;
use crate::opening::{is_remote, missing, on_disk};
use sources::{Archive, Disk, Source, Store};

const ENDINGS: [&str; 4] = ["shp", "fgb", "gpkg", "geojson"];

/// The error is a reason, which is given the file's name later.
type Reading<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

fn ending(path: &str) -> String {
    path.rsplit_once('.').map_or_else(String::new, |(_, ending)| ending.to_lowercase())
}

pub(crate) async fn layer_table(
    path: &str,
    runtime: Arc<RuntimeEnv>,
    notify: &Notify,
) -> Result<Arc<dyn TableProvider>> {
    let (path, notify, tasks) = (path.to_owned(), Arc::clone(notify), tokio::runtime::Handle::current());
    let read = move || match is_remote(&path) {
        true => table(&mut Store { runtime, tasks }, &path, None, &notify),
        false => table(&mut Disk, &path, None, &notify),
    };
    tokio::task::spawn_blocking(read)
        .await
        .map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
}

/// The table function `ST_Read(path, layer)`, for local files.
pub(crate) struct LayerReader(pub Notify);

impl std::fmt::Debug for LayerReader {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("LayerReader")
    }
}

impl TableFunctionImpl for LayerReader {
    fn call_with_args(&self, args: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        let texts = args.exprs().iter().map(|argument| Expr::as_literal(argument)?.try_as_str()?);
        let (path, layer) = match texts.collect::<Option<Vec<_>>>().as_deref() {
            Some(&[path]) => (path, None),
            Some(&[path, layer]) => (path, Some(layer)),
            _ => {
                return plan_err!(
                    "st_read takes a file's path and perhaps a layer's name, each in single quotes"
                );
            }
        };
        if is_remote(path) {
            return plan_err!("st_read takes only local files; a URL opens as FROM 'url'");
        }
        let local = on_disk(path);
        if !std::path::Path::new(&local).exists() {
            return Err(missing(path));
        }
        table(&mut Disk, &local, layer, &self.0)
    }
}

fn table(
    source: &mut dyn Source,
    path: &str,
    layer: Option<&str>,
    notify: &Notify,
) -> Result<Arc<dyn TableProvider>> {
    table_of(
        &read(source, path, layer, notify)
            .map_err(|reason| plan_datafusion_err!("cannot read {path}: {reason}"))?,
    )
}

fn read(source: &mut dyn Source, path: &str, layer: Option<&str>, notify: &Notify) -> Reading<RecordBatch> {
    match (ending(path).as_str(), layer) {
        ("zip", _) => {
            let mut archive = Archive::new(source.required(path)?)?;
            let mut members = archive.names();
            members.retain(|name| ENDINGS.contains(&ending(name).as_str()));
            if let [only] = &members[..]
                && ending(only) == "gpkg"
            {
                return read(&mut archive, only, layer, notify);
            }
            if members.is_empty() {
                return Err("it holds no shapefile, FlatGeobuf, GeoPackage or GeoJSON; unpack it".into());
            }
            let stem =
                |name: &str| name.rsplit('/').next()?.rsplit_once('.').map(|(stem, _)| stem.to_owned());
            let stems = Vec::from_iter(members.iter().filter_map(|name| stem(name)));
            let are_distinct = stems.iter().enumerate().all(|(at, stem)| !stems[..at].contains(stem));
            read(
                &mut archive,
                &members[chosen(if are_distinct { &stems } else { &members }, layer)?],
                None,
                notify,
            )
        }
        ("gpkg", _) => geopackage::read(source, path, layer),
        (_, Some(layer)) => {
            Err(format!("only a GeoPackage or a zip archive has layers; leave out '{layer}'").into())
        }
        ("shp", _) => shapefile::read(source, path, notify),
        ("fgb", _) => flatgeobuf::read(&source.required(path)?),
        ("ply", _) => points::read(&source.required(path)?, path, notify),
        ("geojson" | "json", _) => {
            read_geojson("it", &source.required(path)?).map_err(|error| error.message().into())
        }
        _ => Err("its name must end in .shp, .fgb, .gpkg, .geojson, .json or .zip".into()),
    }
}

/// The place of the layer that is `wanted`, or of the only one.
fn chosen(layers: &[String], wanted: Option<&str>) -> Reading<usize> {
    let listed = || Vec::from_iter(layers.iter().map(|layer| format!("'{layer}'"))).join(", ");
    match (layers.len(), wanted) {
        (0, _) => Err("it has no layers".into()),
        (1, None) => Ok(0),
        (_, None) => {
            Err(format!("it has the layers {}; choose one with ST_Read('path', 'layer')", listed()).into())
        }
        (_, Some(wanted)) => {
            let place = layers.iter().position(|layer| layer == wanted);
            place.ok_or_else(|| format!("it has no layer '{wanted}', but only {}", listed()).into())
        }
    }
}
