// SPDX-License-Identifier: GPL-2.0

//! The file system's type: registering, mounting, remounting and unmounting.

use super::identity::{self, let_go_of_mtd};
use super::kept::KeptCount;
use super::super_block::Mounted;
use super::sysfs::{Directory, Root};
use super::worker::Worker;
use super::{bytes_of, export, super_ops, xattr_ops, FileSystem, InodeRef, SuperBlock, Types};
use crate::c::{self, Blank};
use crate::errno::{as_status, Result, EBUSY, ENODEV, ENOMEM};
use crate::log;
use crate::mtd::{find_ubi_volume, Device, Ending, Id, UbiName, User};
use core::ffi::CStr;
use core::ptr::{self, addr_of_mut};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use kernel::alloc::{flags::GFP_KERNEL, KBox};
use kernel::error::to_result;
use kernel::ffi::c_int;
use kernel::types::Opaque;
use kernel::ThisModule;

/// How a volume comes and goes. A method that refuses says why in the log.
pub trait MountOperations: Types {
    /// The name of the type.
    const NAME: &'static CStr;
    /// What `statfs` gives as the type.
    const MAGIC: u32;
    /// The most links to one inode.
    const MAX_LINKS: u32;

    /// The options of one call of `mount`. With `fsopen`, several tasks can take turns with them.
    type Options: Default + Send;

    /// Takes `key` or `key=value`.
    fn parse(options: &mut Self::Options, key: &[u8], value: Option<&[u8]>) -> Result;

    /// The UBI volume that the source of a mount is spelled like, if any.
    fn ubi_name(source: &[u8]) -> Option<UbiName<'_>>;

    /// Opens the volume on a device.
    fn mount(device: Device, options: &Self::Options, writable: bool) -> Result<Self::Volume>;

    /// The volume's UUID.
    fn uuid(volume: &Self::Volume) -> [u8; 16];

    /// Its root directory.
    fn root(sb: &SuperBlock<Self>) -> Result<InodeRef<'_, Self>>;

    /// Accepts or refuses each mount of the volume. All but the first share its super block, and
    /// their options are not applied.
    fn admit(sb: &SuperBlock<Self>, options: &Self::Options) -> Result;

    /// Changes the options. The volume is synced, and its background thread is paused.
    fn remount(sb: &SuperBlock<Self>, options: &Self::Options, writable: bool) -> Result;

    /// Makes all durable and stops writing, since the device is about to take no more writes.
    /// `s_umount` is not held, and must not be taken.
    fn leave_device(sb: &SuperBlock<Self>, why: Ending);
}

struct Registered {
    taken: AtomicBool,
    /// It holds lockdep keys, which must be static.
    fs_type: Opaque<c::file_system_type>,
    sysfs: Opaque<Root>,
    /// One for the [`Registration`], and one for each mount that is using `sysfs`, which is valid
    /// while this is not 0.
    sysfs_users: AtomicUsize,
}

// SAFETY: The opaque fields are written only by the holder of `taken`, while nothing else uses them.
unsafe impl Sync for Registered {}

static REGISTERED: Registered = Registered {
    taken: AtomicBool::new(false),
    fs_type: Opaque::uninit(),
    sysfs: Opaque::uninit(),
    sysfs_users: AtomicUsize::new(0),
};

/// Keeps the module's one file system type known to the kernel, and `/sys/fs/NAME` in place.
///
/// # Invariants
///
/// [`REGISTERED`] is initialised, and its type registered.
pub struct Registration(());

impl Registration {
    /// Registers `T`. Only the first call in a module's life can succeed.
    pub fn new<T: FileSystem>(module: &'static ThisModule) -> Result<Self> {
        if REGISTERED.taken.swap(true, Ordering::Relaxed) {
            return Err(EBUSY);
        }
        let fs_type = c::file_system_type {
            name: T::NAME.as_ptr().cast(),
            owner: module.as_ptr().cast(),
            fs_flags: c::FS_ALLOW_IDMAP,
            init_fs_context: Some(init_context::<T>),
            kill_sb: Some(kill_super::<T>),
            ..Blank::BLANK
        };
        let sysfs = Root::new(T::NAME)?;
        // SAFETY: Nothing else uses the statics until the type is registered.
        unsafe {
            REGISTERED.sysfs.get().write(sysfs);
            REGISTERED.fs_type.get().write(fs_type);
            REGISTERED.sysfs_users.store(1, Ordering::Release);
            to_result(c::register_filesystem(REGISTERED.fs_type.get()))
                .inspect_err(|_| leave_sysfs())?;
        }
        Ok(Self(()))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: The invariant. A mounted volume keeps the module, and so the static type.
        // The barrier waits for the last calls of `free_inode`.
        unsafe {
            c::unregister_filesystem(REGISTERED.fs_type.get());
            leave_sysfs();
            c::rcu_barrier();
        }
    }
}

/// Ends one use of `/sys/fs/NAME`, and removes it after the last.
///
/// # Safety
///
/// The caller is counted in `sysfs_users`, and makes no more use of it.
unsafe fn leave_sysfs() {
    if REGISTERED.sysfs_users.fetch_sub(1, Ordering::AcqRel) == 1 {
        // SAFETY: It has no user left, and the count never rises from 0 again.
        unsafe { REGISTERED.sysfs.get().drop_in_place() };
    }
}

/// The registered type, if it has `T`'s name.
#[cfg(GLINTFS_KUNIT)]
pub(crate) fn registered_type<T: FileSystem>() -> Option<*mut c::file_system_type> {
    let fs_type = REGISTERED.taken.load(Ordering::Relaxed).then(|| REGISTERED.fs_type.get())?;
    // SAFETY: The suites run after the module's start, which wrote it.
    (unsafe { bytes_of((*fs_type).name) } == T::NAME.to_bytes()).then_some(fs_type)
}

/// Fills in what does not depend on the volume.
///
/// # Safety
///
/// `sb` is new and locked.
unsafe fn prepare<T: FileSystem>(sb: *mut c::super_block, id: Id) -> Result {
    // SAFETY: Nothing else uses the super block yet. The format takes two strings.
    unsafe {
        identity::write_name(id, &mut (*sb).s_id);
        c::super_set_sysfs_name_id(sb);
        (*sb).s_op = super_ops::table::<T>();
        (*sb).s_export_op = export::table::<T>();
        (*sb).s_xattr = xattr_ops::handlers::<T>();
        (*sb).s_flags |= c::SB_POSIXACL | c::SB_NOSEC;
        // That HMAC covers the inode's number, which is not known yet when its labels are made.
        (*sb).s_iflags |= c::SB_I_EVM_HMAC_UNSUPPORTED;
        (*sb).s_magic = T::MAGIC as usize;
        (*sb).s_blocksize = c::PAGE_SIZE;
        (*sb).s_blocksize_bits = c::PAGE_SIZE.ilog2() as u8;
        (*sb).s_maxbytes = c::MAX_LFS_FILESIZE;
        (*sb).s_max_links = T::MAX_LINKS;
        (*sb).s_time_gran = 1;
        let format = c"%s-%s".as_ptr().cast_mut().cast();
        to_result(c::super_setup_bdi_name(sb, format, T::NAME.as_ptr(), addr_of_mut!((*sb).s_id)))
    }
}

/// Starts the volume's thread and its directory in sysfs, and sets its root.
///
/// # Safety
///
/// `sb` is new and locked.
unsafe fn start<T: FileSystem>(sb: &SuperBlock<T>, root: InodeRef<'_, T>) -> Result {
    let (raw, uuid) = (sb.as_raw(), T::uuid(sb.volume()));
    let enter = |users: usize| (users > 0).then(|| users + 1);
    REGISTERED
        .sysfs_users
        .fetch_update(Ordering::Acquire, Ordering::Relaxed, enter)
        .or(Err(ENODEV))?;
    // SAFETY: `s_umount` is held alone, this call is a user of `sysfs`, and `kill_super` drops the services
    // and the device's user before the volume. `d_make_root` takes the reference even if it fails.
    unsafe {
        c::super_set_uuid(raw, uuid.as_ptr(), uuid.len() as u32);
        let directory = Directory::new(&*REGISTERED.sysfs.get(), sb);
        leave_sysfs();
        let directory = directory?;
        (*sb.mounted()).services = Some((Worker::new(sb)?, directory));
        (*raw).s_root =
            ptr::NonNull::new(c::d_make_root(root.into_raw(raw))).ok_or(ENOMEM)?.as_ptr();
        *(*sb.mounted()).device.user() = Some(User::new(last_call::<T>, raw));
        sb.set_worker_paused(false);
    }
    Ok(())
}

/// Mounts the volume on a device. If it fails, the caller has the VFS call `kill_super`.
///
/// # Safety
///
/// `sb` is new and locked, and `context` is the one of `T`'s that made it.
unsafe fn fill<T: FileSystem>(
    sb: *mut c::super_block,
    context: *mut c::fs_context,
    id: Id,
) -> Result {
    let complain = |error: &_| log::error(format_args!("{id}: cannot mount: {error:?}"));
    // SAFETY: The caller's promise. The super block keeps its invariant once `s_fs_info` is set.
    unsafe {
        prepare::<T>(sb, id).inspect_err(complain)?;
        let device = Device::open(id).inspect_err(complain)?;
        let mounted = KBox::new_uninit(GFP_KERNEL).map_err(|_| ENOMEM).inspect_err(complain)?;
        let writable = (*sb).s_flags & c::SB_RDONLY == 0;
        let volume = T::mount(device.clone(), options::<T>(context), writable)?;
        let mounted = KBox::write(
            mounted,
            Mounted::<T> { volume, device, kept: KeptCount::default(), services: None },
        );
        (*sb).s_fs_info = KBox::into_raw(mounted).cast();
        let sb = SuperBlock::from_raw(sb);
        start(sb, T::root(sb)?).inspect_err(complain)
    }
}

/// # Safety
///
/// `sb` is a mounted volume of `T`, and its unmount cannot begin during the call.
unsafe fn last_call<T: FileSystem>(sb: *mut c::super_block, why: Ending) {
    // SAFETY: The caller's promise.
    T::leave_device(unsafe { SuperBlock::from_raw(sb) }, why);
}

/// # Safety
///
/// `context` is one of `T`'s, and in the caller's hands during `'a`.
unsafe fn options<'a, T: FileSystem>(context: *mut c::fs_context) -> &'a mut T::Options {
    // SAFETY: `init_context` put them there.
    unsafe { &mut *(*context).fs_private.cast() }
}

callbacks! {
    fn init_context<T>(context: *mut c::fs_context) -> c_int {
        let table = const {
            &c::fs_context_operations {
                free: Some(free_context::<T>),
                parse_param: Some(parse_parameter::<T>),
                get_tree: Some(get_tree::<T>),
                reconfigure: Some(reconfigure::<T>),
                ..Blank::BLANK
            }
        };
        as_status(|| {
            let options = KBox::into_raw(KBox::new(T::Options::default(), GFP_KERNEL)?);
            // SAFETY: The context is new.
            unsafe { ((*context).fs_private, (*context).ops) = (options.cast(), table) };
            Ok(())
        })
    }

    fn free_context<T>(context: *mut c::fs_context) {
        // SAFETY: `init_context` made the box, and this is the last use.
        drop(unsafe { KBox::<T::Options>::from_raw((*context).fs_private.cast()) });
    }

    fn parse_parameter<T>(context: *mut c::fs_context, parameter: *mut c::fs_parameter) -> c_int {
        // SAFETY: The key and a string value are C strings that last for this call.
        let (options, key, value) = unsafe {
            let value = c::fs_parameter_string(parameter);
            let value = (!value.is_null()).then(|| bytes_of(value));
            (options::<T>(context), bytes_of((*parameter).key), value)
        };
        match key {
            b"source" => -c::ENOPARAM,
            _ => as_status(|| T::parse(options, key, value)),
        }
    }

    fn get_tree<T>(context: *mut c::fs_context) -> c_int {
        // SAFETY: The context is valid, and its source null or a C string. After a success it has a reference to the root of a volume
        // of `T` and an active one to its super block, whose `s_umount` is held alone.
        as_status(|| unsafe {
            let source = (*context).source;
            let source = if source.is_null() { c"" } else { CStr::from_ptr(source.cast()) };
            match find_ubi_volume(source, T::ubi_name(source.to_bytes()))? {
                Some(id) => identity::get_tree_ubi(context, id, |sb| fill::<T>(sb, context, id))?,
                None => to_result(c::get_tree_mtd(context, Some(fill_super::<T>)))?,
            }
            let sb = (*(*context).root).d_sb;
            T::admit(SuperBlock::from_raw(sb), options::<T>(context)).inspect_err(|_| {
                c::dput(ptr::replace(addr_of_mut!((*context).root), ptr::null_mut()));
                c::deactivate_locked_super(sb);
            })
        })
    }

    fn fill_super<T>(sb: *mut c::super_block, context: *mut c::fs_context) -> c_int {
        // SAFETY: `get_tree_mtd` has made the super block, and calls this once.
        as_status(|| unsafe { fill::<T>(sb, context, let_go_of_mtd(sb)) })
    }

    fn reconfigure<T>(context: *mut c::fs_context) -> c_int {
        // SAFETY: A context for a remount has a root, and `s_umount` is held alone.
        as_status(|| unsafe {
            let sb = SuperBlock::<T>::from_raw((*(*context).root).d_sb);
            let writable = match (*context).sb_flags_mask as usize & c::SB_RDONLY {
                0 => !sb.is_read_only(),
                _ => (*context).sb_flags as usize & c::SB_RDONLY == 0,
            };
            // What a failed volume cannot write must not keep it from becoming read-only.
            c::sync_filesystem(sb.as_raw());
            sb.set_worker_paused(true);
            let result = T::remount(sb, options::<T>(context), writable);
            sb.set_worker_paused(false);
            result
        })
    }

    fn kill_super<T>(sb: *mut c::super_block) {
        // SAFETY: `s_fs_info` is null or the box of `fill_super`. `s_umount` is held alone until
        // `generic_shutdown_super`, after which no callback comes.
        unsafe {
            let mounted = (*sb).s_fs_info.cast::<Mounted<T>>();
            if mounted.is_null() {
                c::generic_shutdown_super(sb);
                return identity::release_number(sb);
            }
            (*mounted).services = None;
            // A removal or a reboot waits here until the unmount has written everything.
            let mut user = (*mounted).device.user();
            *user = None;
            c::generic_shutdown_super(sb);
            drop(user);
            // A mount that failed has no call of `put_super`.
            (*mounted).kept.wait_until_none();
            drop(KBox::from_raw(mounted));
            identity::release_number(sb);
        }
    }
}
