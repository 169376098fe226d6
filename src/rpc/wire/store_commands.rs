//! Converts an operator's store commands, and the replies to them, to and from protobuf.

use super::decode_all;
use super::proto::store_command::Kind as CommandKind;
use super::proto::store_command_reply::Kind as ReplyKind;
use super::proto::{self, Empty};
use super::store_objects::{
    decode_disk_report, decode_key, decode_listed_object, decode_maintenance_report, decode_path,
    encode_disk_report, encode_key, encode_listed_object, encode_maintenance_report, encode_path,
};
use crate::cluster::membership::Weight;
use crate::rpc::error::{RpcError, malformed};
use crate::rpc::store_commands::{
    CommandExtension, DataMoveOptions, LayoutCommand, StoreCommand, StoreCommandReply,
};
use crate::store::{AccessKey, BlockLocation, DiskSpec, StoreError};

pub fn encode_command(command: &StoreCommand, extension: &CommandExtension) -> proto::StoreCommand {
    let DataMoveOptions { dry_run, force } = match command {
        StoreCommand::AddDisk(_, options)
        | StoreCommand::RemoveDisk(_, options)
        | StoreCommand::ChangeLayout(_, options) => *options,
        _ => DataMoveOptions { dry_run: false, force: false },
    };
    proto::StoreCommand {
        kind: Some(encode_command_kind(command)),
        dry_run,
        force,
        extension: Some(encode_extension(extension)),
    }
}

pub fn decode_command(
    command: proto::StoreCommand,
) -> Result<(StoreCommand, Option<CommandExtension>), RpcError> {
    let proto::StoreCommand { kind, dry_run, force, extension } = command;
    let kind = kind.ok_or_else(|| malformed("an unknown store command"))?;
    let command = decode_command_kind(kind, DataMoveOptions { dry_run, force })?;
    Ok((command, extension.map(decode_extension)))
}

fn encode_command_kind(command: &StoreCommand) -> CommandKind {
    match command {
        StoreCommand::Put(key) => CommandKind::Put(encode_key(key)),
        StoreCommand::PutNextBlock => CommandKind::PutNextBlock(Empty {}),
        StoreCommand::Get { key, start, end } => {
            CommandKind::Get(proto::GetRange { key: encode_key(key), start: *start, end: *end })
        }
        StoreCommand::List { prefix, after } => {
            CommandKind::List(proto::ListRange { prefix: prefix.clone(), after: after.clone() })
        }
        StoreCommand::Remove(key) => CommandKind::Remove(encode_key(key)),
        StoreCommand::Locate(key) => CommandKind::Locate(encode_key(key)),
        StoreCommand::Check => CommandKind::Check(Empty {}),
        StoreCommand::ListDisks => CommandKind::ListDisks(Empty {}),
        StoreCommand::AddDisk(disk, _) => CommandKind::AddDisk(proto::DiskSpec {
            path: encode_path(&disk.path),
            capacity: disk.capacity,
            bandwidth: disk.bandwidth,
        }),
        StoreCommand::RemoveDisk(path, _) => CommandKind::RemoveDisk(encode_path(path)),
        StoreCommand::ChangeLayout(change, _) => encode_layout_command(change.clone()),
        StoreCommand::CreateKey(bucket) => CommandKind::CreateKey(bucket.clone()),
        StoreCommand::ListKeys => CommandKind::ListKeys(Empty {}),
        StoreCommand::RevokeKey(id) => CommandKind::RevokeKey(id.clone()),
        StoreCommand::AcceptSalvagedIndexes => CommandKind::TrustIndexes(Empty {}),
        StoreCommand::Reclaim => CommandKind::Reclaim(Empty {}),
    }
}

fn encode_layout_command(change: LayoutCommand) -> CommandKind {
    match change {
        LayoutCommand::SetWeight(node_name, weight) => {
            CommandKind::SetWeight(proto::SetWeight { node_name, weight_millionths: weight.0 })
        }
        LayoutCommand::RemoveNode(node_name) => CommandKind::RemoveNode(node_name),
        LayoutCommand::SetReplicas(count) => CommandKind::SetReplicas(count.into()),
        LayoutCommand::RetireOldLayouts => CommandKind::RetireOldLayouts(Empty {}),
    }
}

fn decode_command_kind(
    kind: CommandKind,
    options: DataMoveOptions,
) -> Result<StoreCommand, RpcError> {
    let change_layout = |change| StoreCommand::ChangeLayout(change, options);
    Ok(match kind {
        CommandKind::Put(key) => StoreCommand::Put(decode_key(key)?),
        CommandKind::PutNextBlock(_) => StoreCommand::PutNextBlock,
        CommandKind::Get(proto::GetRange { key, start, end }) => {
            StoreCommand::Get { key: decode_key(key)?, start, end }
        }
        CommandKind::List(proto::ListRange { prefix, after }) => {
            StoreCommand::List { prefix, after }
        }
        CommandKind::Remove(key) => StoreCommand::Remove(decode_key(key)?),
        CommandKind::Locate(key) => StoreCommand::Locate(decode_key(key)?),
        CommandKind::Check(_) => StoreCommand::Check,
        CommandKind::ListDisks(_) => StoreCommand::ListDisks,
        CommandKind::AddDisk(proto::DiskSpec { path, capacity, bandwidth }) => {
            StoreCommand::AddDisk(
                DiskSpec { path: decode_path(&path), capacity, bandwidth },
                options,
            )
        }
        CommandKind::RemoveDisk(path) => StoreCommand::RemoveDisk(decode_path(&path), options),
        CommandKind::SetWeight(proto::SetWeight { node_name, weight_millionths }) => {
            change_layout(LayoutCommand::SetWeight(node_name, Weight(weight_millionths)))
        }
        CommandKind::RemoveNode(node_name) => change_layout(LayoutCommand::RemoveNode(node_name)),
        CommandKind::SetReplicas(count) => {
            let count =
                count.try_into().map_err(|_| malformed("a replica count that is too high"))?;
            change_layout(LayoutCommand::SetReplicas(count))
        }
        CommandKind::RetireOldLayouts(_) => change_layout(LayoutCommand::RetireOldLayouts),
        CommandKind::CreateKey(bucket) => StoreCommand::CreateKey(bucket),
        CommandKind::ListKeys(_) => StoreCommand::ListKeys,
        CommandKind::RevokeKey(id) => StoreCommand::RevokeKey(id),
        CommandKind::TrustIndexes(_) => StoreCommand::AcceptSalvagedIndexes,
        CommandKind::Reclaim(_) => StoreCommand::Reclaim,
    })
}

pub fn encode_reply(
    reply: &StoreCommandReply,
    extension: Option<&CommandExtension>,
) -> proto::StoreCommandReply {
    let kind = match reply {
        StoreCommandReply::Done => ReplyKind::Done(Empty {}),
        StoreCommandReply::Failed(error) => encode_error(error),
        StoreCommandReply::Message(text) => ReplyKind::Message(text.clone()),
        StoreCommandReply::Disks(disks) => ReplyKind::Disks(proto::DiskReports {
            disks: disks.iter().map(encode_disk_report).collect(),
        }),
        StoreCommandReply::Working => ReplyKind::Working(Empty {}),
        StoreCommandReply::Size(size) => ReplyKind::Size(*size),
        StoreCommandReply::ObjectData => ReplyKind::ObjectData(Empty {}),
        StoreCommandReply::ListPage(objects) => ReplyKind::ListPage(proto::ListedObjects {
            objects: objects.iter().map(encode_listed_object).collect(),
            has_more: false,
        }),
        StoreCommandReply::Copies(locations) => ReplyKind::Copies(proto::BlockLocations {
            locations: locations.iter().cloned().map(encode_block_location).collect(),
        }),
        StoreCommandReply::Checked(node_name, report) => ReplyKind::Checked(proto::NodeChecked {
            node_name: node_name.clone(),
            report: Some(encode_maintenance_report(report)),
        }),
        StoreCommandReply::UnderReplicated(key, is_unreadable) => {
            ReplyKind::UnderReplicated(proto::UnderReplicatedObject {
                key: encode_key(key),
                is_unreadable: *is_unreadable,
            })
        }
        StoreCommandReply::Keys(keys, endpoint) => ReplyKind::Keys(proto::AccessKeys {
            keys: keys.iter().cloned().map(encode_access_key).collect(),
            endpoint: endpoint.clone(),
        }),
        StoreCommandReply::Warning(text) => ReplyKind::Warning(text.clone()),
    };
    proto::StoreCommandReply { kind: Some(kind), extension: extension.map(encode_extension) }
}

pub fn decode_reply(
    proto::StoreCommandReply { kind, extension }: proto::StoreCommandReply,
) -> Result<(StoreCommandReply, Option<CommandExtension>), RpcError> {
    let reply = match kind.ok_or_else(|| malformed("an unknown reply to a store command"))? {
        ReplyKind::Done(_) => StoreCommandReply::Done,
        ReplyKind::Failed(reason) => StoreCommandReply::Failed(StoreError::Failed(reason)),
        ReplyKind::NotFound(key) => {
            StoreCommandReply::Failed(StoreError::NotFound(decode_key(key)?))
        }
        ReplyKind::Changed(key) => StoreCommandReply::Failed(StoreError::Changed(decode_key(key)?)),
        ReplyKind::Message(text) => StoreCommandReply::Message(text),
        ReplyKind::Disks(proto::DiskReports { disks }) => {
            StoreCommandReply::Disks(disks.into_iter().map(decode_disk_report).collect())
        }
        ReplyKind::Working(_) => StoreCommandReply::Working,
        ReplyKind::Size(size) => StoreCommandReply::Size(size),
        ReplyKind::ObjectData(_) => StoreCommandReply::ObjectData,
        ReplyKind::ListPage(page) => {
            StoreCommandReply::ListPage(decode_all(page.objects, decode_listed_object)?)
        }
        ReplyKind::Copies(proto::BlockLocations { locations }) => {
            StoreCommandReply::Copies(locations.into_iter().map(decode_block_location).collect())
        }
        ReplyKind::Checked(proto::NodeChecked { node_name, report }) => {
            let report = decode_maintenance_report(report.unwrap_or_default());
            StoreCommandReply::Checked(node_name, report)
        }
        ReplyKind::UnderReplicated(proto::UnderReplicatedObject { key, is_unreadable }) => {
            StoreCommandReply::UnderReplicated(decode_key(key)?, is_unreadable)
        }
        ReplyKind::Keys(proto::AccessKeys { keys, endpoint }) => {
            StoreCommandReply::Keys(keys.into_iter().map(decode_access_key).collect(), endpoint)
        }
        ReplyKind::Warning(text) => StoreCommandReply::Warning(text),
    };
    Ok((reply, extension.map(decode_extension)))
}

/// Keeps apart the errors that a client acts on, and sends any other as its text.
fn encode_error(error: &StoreError) -> ReplyKind {
    match error {
        StoreError::NotFound(key) => ReplyKind::NotFound(encode_key(key)),
        StoreError::Changed(key) => ReplyKind::Changed(encode_key(key)),
        other => ReplyKind::Failed(other.to_string()),
    }
}

fn encode_extension(extension: &CommandExtension) -> proto::CommandExtension {
    proto::CommandExtension { file_attributes: extension.file_attributes.clone() }
}

fn decode_extension(extension: proto::CommandExtension) -> CommandExtension {
    CommandExtension { file_attributes: extension.file_attributes }
}

fn encode_block_location(
    BlockLocation { block, node, disk }: BlockLocation,
) -> proto::BlockLocation {
    proto::BlockLocation { block, node_name: node, disk }
}

fn decode_block_location(location: proto::BlockLocation) -> BlockLocation {
    BlockLocation { block: location.block, node: location.node_name, disk: location.disk }
}

fn encode_access_key(AccessKey { id, secret, bucket, created }: AccessKey) -> proto::AccessKey {
    proto::AccessKey { id, secret, bucket, created_micros: created }
}

fn decode_access_key(key: proto::AccessKey) -> AccessKey {
    AccessKey { id: key.id, secret: key.secret, bucket: key.bucket, created: key.created_micros }
}
