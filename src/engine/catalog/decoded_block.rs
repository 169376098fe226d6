//! The columns of one block, unpacked as they are asked for, in buffers that are used again.

use std::ops::Range;
use std::sync::Arc;

use super::block::{Block, CatalogDamaged, Column, Numbers, usual_allocation};
use super::row::{Key, Mark, Row};
use crate::engine::walk::StartDir;
use crate::query::{AttributeMask, EntryKind, InodeAttributes};

#[derive(Default)]
pub struct Page {
    block: Option<Arc<Block>>,
    /// A bit for each column that has been unpacked.
    loaded: u16,
    packed: Vec<u8>,
    plain: Vec<u8>,
    dirs: Vec<u8>,
    /// Each directory's key in `dirs`, and its rows.
    runs: Vec<(Range<usize>, Range<usize>)>,
    /// Each with a closing NUL.
    names: Vec<u8>,
    has_text: bool,
    name_ends: Vec<usize>,
    exts: Vec<u8>,
    types: Vec<(EntryKind, Range<usize>)>,
    /// For each row, the position of its kind and extension.
    pub row_types: Vec<u16>,
    pub attributes: Vec<InodeAttributes>,
    pub marks: Vec<(u32, Mark)>,
}

impl Page {
    pub fn turn_to(&mut self, block: &Arc<Block>) {
        if !self.block.as_ref().is_some_and(|held| Arc::ptr_eq(held, block)) {
            (self.block, self.loaded, self.has_text) = (Some(block.clone()), 0, false);
            self.attributes.resize(block.summary.rows as usize, InodeAttributes::default());
        }
    }

    pub fn load_fields(&mut self, fields: AttributeMask) -> Result<(), CatalogDamaged> {
        let wanted = |field| fields.contains(field);
        let columns = [
            (Column::Size, wanted(AttributeMask::SIZE) || wanted(AttributeMask::ALLOCATED)),
            (Column::Allocated, wanted(AttributeMask::ALLOCATED)),
            (Column::Mtime, wanted(AttributeMask::MTIME)),
            (Column::Ctime, wanted(AttributeMask::CTIME)),
            (
                Column::Owner,
                wanted(AttributeMask::UID)
                    || wanted(AttributeMask::GID)
                    || wanted(AttributeMask::MODE),
            ),
            (Column::Links, wanted(AttributeMask::LINKS)),
            (Column::Inode, wanted(AttributeMask::INODE)),
        ];
        columns
            .into_iter()
            .filter(|(_, is_wanted)| *is_wanted)
            .try_for_each(|(column, _)| self.load(column))
    }

    /// Gives each row the device that its inode number is unique on.
    pub fn load_devices(&mut self, start: &StartDir) -> Result<(), CatalogDamaged> {
        for row in &mut self.attributes {
            row.device = start.device;
        }
        if start.has_subvolumes() || start.is_overlay() {
            self.load(Column::Marks)?;
            for (position, mark) in &self.marks {
                if let Mark::OnDevice(device) = mark {
                    self.attributes[*position as usize].device = *device;
                }
            }
        }
        Ok(())
    }

    /// All the names, without finding where each begins.
    pub fn load_text(&mut self) -> Result<&[u8], CatalogDamaged> {
        if !self.has_text {
            self.block.as_ref().ok_or(CatalogDamaged)?.column(
                Column::Names,
                &mut self.packed,
                &mut self.names,
            )?;
            self.has_text = true;
        }
        Ok(&self.names)
    }

    pub fn load(&mut self, column: Column) -> Result<(), CatalogDamaged> {
        if self.loaded >> column as u16 & 1 == 1 {
            return Ok(());
        }
        match column {
            Column::Names => _ = self.load_text()?,
            _ => self.block.as_ref().ok_or(CatalogDamaged)?.column(
                column,
                &mut self.packed,
                &mut self.plain,
            )?,
        }
        let (mut numbers, rows) = (Numbers(&self.plain), &mut self.attributes[..]);
        match column {
            Column::Runs => self.load_runs()?,
            Column::Types => self.load_types()?,
            Column::Names => {
                self.name_ends.clear();
                self.name_ends.extend(memchr::memchr_iter(0, &self.names));
                (self.name_ends.len() == rows.len()).then_some(()).ok_or(CatalogDamaged)?;
            }
            Column::Size => rows.iter_mut().for_each(|row| row.size = numbers.take()),
            Column::Allocated => rows.iter_mut().for_each(|row| {
                let blocks = numbers.take().checked_sub(1);
                row.allocated =
                    blocks.map_or(usual_allocation(row.size), |blocks| blocks.saturating_mul(512));
            }),
            Column::Mtime => numbers.take_times(rows, |row| &mut row.mtime),
            Column::Ctime => numbers.take_times(rows, |row| &mut row.ctime),
            Column::Owner => rows.iter_mut().for_each(|row| {
                [row.uid, row.gid, row.mode] = [(); 3].map(|()| numbers.take() as u32);
            }),
            Column::Links => rows.iter_mut().for_each(|row| row.links = numbers.take() as u32),
            Column::Inode => {
                let mut last = 0;
                rows.iter_mut().for_each(|row| row.inode = numbers.take_step(&mut last));
            }
            Column::Marks => {
                self.marks = postcard::from_bytes(&self.plain).map_err(|_| CatalogDamaged)?;
                self.marks.retain(|(at, _)| (*at as usize) < rows.len());
            }
        }
        self.loaded |= 1 << column as u16;
        Ok(())
    }

    fn load_runs(&mut self) -> Result<(), CatalogDamaged> {
        let (mut numbers, mut last, mut row) = (Numbers(&self.plain), 0..0, 0_usize);
        self.dirs.clear();
        self.runs.clear();
        while !numbers.0.is_empty() {
            let (shared, start) = ((numbers.take() as usize).min(last.len()), self.dirs.len());
            self.dirs.extend_from_within(last.start..last.start + shared);
            self.dirs.extend_from_slice(numbers.take_bytes());
            let end = row.saturating_add(numbers.take() as usize);
            (row < end && end <= self.attributes.len()).then_some(()).ok_or(CatalogDamaged)?;
            last = start..self.dirs.len();
            self.runs.push((last.clone(), std::mem::replace(&mut row, end)..end));
        }
        (row == self.attributes.len()).then_some(()).ok_or(CatalogDamaged)
    }

    fn load_types(&mut self) -> Result<(), CatalogDamaged> {
        let mut numbers = Numbers(&self.plain);
        self.exts.clear();
        self.types.clear();
        self.row_types.clear();
        for _ in 0..numbers.take() as u16 {
            let (kind, start) = (
                EntryKind::ALL.get(numbers.take() as usize).ok_or(CatalogDamaged)?,
                self.exts.len(),
            );
            self.exts.extend_from_slice(numbers.take_bytes());
            self.types.push((*kind, start..self.exts.len()));
        }
        let last = self.types.len().checked_sub(1).ok_or(CatalogDamaged)? as u64;
        if numbers.0.len() == self.attributes.len() {
            self.row_types.extend(numbers.0.iter().map(|&byte| u16::from(byte).min(last as u16)));
        } else {
            self.row_types.extend(self.attributes.iter().map(|_| numbers.take().min(last) as u16));
        }
        Ok(())
    }

    /// Each directory's key, and the positions of its rows.
    pub fn runs(&self) -> impl Iterator<Item = (&[u8], Range<usize>)> {
        self.runs.iter().map(|(dir, rows)| (&self.dirs[dir.clone()], rows.clone()))
    }

    /// Each kind and extension.
    pub fn types(&self) -> impl Iterator<Item = (EntryKind, &[u8])> {
        self.types.iter().map(|(kind, ext)| (*kind, &self.exts[ext.clone()]))
    }

    pub fn kind(&self, row: usize) -> EntryKind {
        self.types[usize::from(self.row_types[row])].0
    }

    pub fn name(&self, row: usize) -> &[u8] {
        let start = row.checked_sub(1).map_or(0, |before| self.name_ends[before] + 1);
        &self.names[start..self.name_ends[row]]
    }

    /// The row whose name has this byte of `names`.
    pub fn row_at(&self, offset: usize) -> usize {
        self.name_ends.partition_point(|&end| end < offset)
    }

    pub fn key(&self, row: usize) -> Key<'_> {
        let (dir, _) = &self.runs[self.runs.partition_point(|(_, rows)| rows.end <= row)];
        (&self.dirs[dir.clone()], self.name(row))
    }

    pub fn load_keys(&mut self) -> Result<(), CatalogDamaged> {
        self.load(Column::Runs).and_then(|()| self.load(Column::Names))
    }

    /// How many rows come before this key.
    pub fn position(&mut self, (dir, name): Key<'_>) -> Result<usize, CatalogDamaged> {
        self.load(Column::Runs)?;
        let run = self.runs.partition_point(|(key, _)| &self.dirs[key.clone()] < dir);
        let Some((key, Range { mut start, mut end })) = self.runs.get(run).cloned() else {
            return Ok(self.attributes.len());
        };
        if !name.is_empty() && self.dirs[key] == *dir {
            self.load(Column::Names)?;
            while start < end {
                let middle = start.midpoint(end);
                (start, end) =
                    if self.name(middle) < name { (middle + 1, end) } else { (start, middle) };
            }
        }
        Ok(start)
    }

    /// Those rows, whole.
    pub fn rows(&mut self, wanted: Range<usize>) -> Result<Vec<Row>, CatalogDamaged> {
        self.load_keys()?;
        self.load(Column::Types).and_then(|()| self.load(Column::Marks))?;
        self.load_fields(AttributeMask::ALL)?;
        let mut rows = Vec::with_capacity(wanted.len());
        for (dir, run) in
            self.runs().filter(|(_, run)| run.start < wanted.end && wanted.start < run.end)
        {
            let dir: Arc<[u8]> = dir.into();
            rows.extend((run.start.max(wanted.start)..run.end.min(wanted.end)).map(|at| Row {
                dir: dir.clone(),
                name: self.name(at).into(),
                kind: self.kind(at),
                attributes: InodeAttributes { device: 0, ..self.attributes[at] },
                mark: None,
            }));
        }
        for (at, mark) in self.marks.iter().filter(|(at, _)| wanted.contains(&(*at as usize))) {
            rows[*at as usize - wanted.start].mark = Some(Box::new(mark.clone()));
        }
        Ok(rows)
    }
}
