//! What has to be shown of an edit before it may be published, in every format and by every command.

use futures::future::try_join_all;

use crate::{Dataset, Edit, Error, ErrorKind, Result, Store, StoredObject, TaskIo, Trash};

/// Shows that the outputs of `edit` decode, and that its rows add up. The outputs must have been settled.
///
/// An edit from a job result of an earlier release has no account of its rows, and is only decoded.
pub async fn prove(dataset: &dyn Dataset, edit: &mut Edit, io: &TaskIo) -> Result<()> {
    let written = match edit.rows.as_ref().and_then(|rows| rows.written) {
        Some(checked_while_streaming) => checked_while_streaming,
        None => match dataset.check_outputs(edit, io).await {
            Ok(written) => written,
            Err(error) if error.kind() == ErrorKind::Refused => {
                // An output that a collector has taken is not our fault.
                check_outputs_exist(dataset.store(), std::slice::from_ref(edit)).await?;
                return Err(error.in_own_output());
            }
            Err(error) => return Err(error),
        },
    };
    if let Some(rows) = &mut edit.rows {
        rows.balance(written)?;
        rows.written = Some(written);
    }
    Ok(())
}

/// Until it is published an output looks like garbage, and a collector may have taken it. One that is still in
/// the trash is put back.
pub async fn check_outputs_exist(store: &Store, edits: &[Edit]) -> Result<()> {
    let check = async |output: &StoredObject| match store.len_of(&output.key).await? {
        Some(len) if len == output.bytes => Ok(()),
        None if Trash::recover(store, &output.key).await? => Ok(()),
        _ => Err(Error::new(
            ErrorKind::Expired,
            format!("the output {} was removed before it could be published", output.key),
        )),
    };
    let outputs: Vec<&StoredObject> = edits.iter().flat_map(|edit| &edit.outputs).collect();
    for batch in outputs.chunks(4 * store.read_overlap()) {
        try_join_all(batch.iter().map(|output| check(output))).await?;
    }
    Ok(())
}
