//! Reading kernel structs at offsets that the daemon found in BTF.

use core::arch::asm;
use core::ffi::c_void;

use aya_ebpf::helpers::generated::bpf_probe_read_kernel;
use aya_ebpf::{EbpfContext, Global};
use bytemuck::Pod;
use rbac_common::kernel::{
    ABSENT, FUNCTION_PLACEHOLDER, Field, Function, Meaning, SHIFTED_HOOKS, Shifted,
};

/// Frozen before loading, so the verifier takes each as a constant.
#[unsafe(no_mangle)]
static DENTRY_ARGUMENTS: [Global<u32>; SHIFTED_HOOKS.len()] =
    [const { Global::new(0) }; SHIFTED_HOOKS.len()];

/// A number that only the running kernel can tell.
fn constant(field: Field, meaning: Meaning) -> u64 {
    let anywhere: *const u64;
    // SAFETY: the daemon replaces the load with the move of a constant, so nothing is read.
    unsafe {
        asm!("/* {} */", out(reg) anywhere, options(nomem, nostack));
        anywhere.wrapping_byte_offset(field.placeholder(meaning).into()).read_volatile()
    }
}

fn offset(field: Field) -> u64 {
    constant(field, Meaning::Offset)
}

pub fn exists(field: Field) -> bool {
    offset(field) != u64::from(ABSENT)
}

pub fn argument<const INDEX: usize>(context: &impl EbpfContext) -> u64 {
    let value;
    // SAFETY: the verifier checks the index against the hook's arguments. It takes only a
    // constant offset from the context, which the compiler would not promise.
    unsafe {
        asm!(
            "{value} = *(u64 *)({context} + {offset})",
            value = lateout(reg) value,
            context = in(reg) context.as_ptr(),
            offset = const INDEX * 8,
            options(nostack, readonly),
        );
    }
    value
}

pub fn pointer_argument<const INDEX: usize>(context: &impl EbpfContext) -> Typed {
    Typed(argument::<INDEX>(context) as *mut c_void)
}

pub fn dentry_argument(context: &impl EbpfContext, hook: Shifted) -> Typed {
    if DENTRY_ARGUMENTS[hook as usize].load() == 0 {
        pointer_argument::<0>(context)
    } else {
        pointer_argument::<1>(context)
    }
}

pub fn argument_after_dentry(context: &impl EbpfContext, hook: Shifted) -> Address {
    if DENTRY_ARGUMENTS[hook as usize].load() == 0 {
        pointer_argument::<1>(context).address()
    } else {
        pointer_argument::<2>(context).address()
    }
}

/// A pointer whose type the verifier knows. Loads through it are single instructions.
#[derive(Clone, Copy)]
pub struct Typed(pub *mut c_void);

impl Typed {
    /// The verifier lets a pointer that may be null be followed only after this very test. Testing
    /// its [`Self::address`] tells the verifier nothing.
    pub fn is_null(self) -> bool {
        self.0.is_null()
    }

    pub fn read<T: Pod>(self, field: Field) -> T {
        let member = self.0.wrapping_byte_offset(field.placeholder(Meaning::Value).into());
        // SAFETY: the verifier checks the load against the struct's BTF; a fault reads as zero.
        unsafe { member.cast::<T>().read_volatile() }
    }

    pub fn follow(self, field: Field) -> Self {
        Self(self.read::<u64>(field) as *mut c_void)
    }

    /// A copy whose pointers are cheap to verify, given any `field` of its struct.
    ///
    /// A hook's arguments and the current task are *trusted*. Wherever a program follows a pointer in
    /// one, newer kernels search all their types by name, four times, on each path that leads there.
    /// A load through the copy takes six more instructions, and no helper accepts it.
    pub fn untrusted(self, field: Field) -> Self {
        Self(cast(self.0 as u64, field))
    }

    /// Of the address. It takes one instruction, where all of it takes three.
    pub fn low_half(self) -> u32 {
        let half;
        // SAFETY: the copy changes nothing, except that the verifier now sees a number.
        unsafe {
            asm!("{} = {}", out(wreg) half, in(wreg) self.0 as u32, options(pure, nomem, nostack))
        };
        half
    }

    pub fn address(self) -> Address {
        let mut word = self.0 as u64;
        // SAFETY: negating twice changes nothing, except that the verifier now sees a number.
        unsafe { asm!("{0} = -{0}", "{0} = -{0}", inout(reg) word, options(nomem, nostack)) };
        Address(word)
    }
}

/// A kernel address as a number, which a loop can carry. On older kernels, loads through it are
/// helper calls, which cost ten times as much.
#[derive(Clone, Copy, PartialEq, Eq, Pod, bytemuck::Zeroable)]
#[repr(transparent)]
pub struct Address(pub u64);

impl Address {
    pub const NULL: Self = Self(0);

    pub fn is_null(self) -> bool {
        self.0 == 0
    }

    /// Zero if the address cannot be read.
    pub fn load<T: Pod>(self) -> T {
        if cfg!(feature = "casts") {
            match size_of::<T>() {
                1 => return self.load_directly::<u8, T>(),
                2 => return self.load_directly::<u16, T>(),
                4 => return self.load_directly::<u32, T>(),
                8 => return self.load_directly::<u64, T>(),
                _ => {}
            }
        }
        let mut value = core::mem::MaybeUninit::<T>::uninit();
        // SAFETY: the helper fills all of `value`, with zeros on a fault, and `T` takes any bytes.
        unsafe {
            bpf_probe_read_kernel(value.as_mut_ptr().cast(), size_of::<T>() as u32, self.raw());
            value.assume_init()
        }
    }

    /// `Number` has the size of `T`.
    fn load_directly<Number: Pod, T: Pod>(self) -> T {
        // SAFETY: a load through a cast pointer gives zero on a fault. `T` is as long as what is
        // loaded, and takes any bytes.
        unsafe {
            core::mem::transmute_copy(
                &cast(self.0, Field::AnyWord).cast::<Number>().read_volatile(),
            )
        }
    }

    pub fn read<T: Pod>(self, field: Field) -> T {
        self.member(field).load()
    }

    pub fn follow(self, field: Field) -> Self {
        self.read(field)
    }

    pub fn member(self, field: Field) -> Self {
        self.plus(offset(field))
    }

    /// The struct that has `field` at this address.
    pub fn container(self, field: Field) -> Self {
        Self(self.0.wrapping_sub(offset(field)))
    }

    pub fn plus(self, bytes: u64) -> Self {
        Self(self.0.wrapping_add(bytes))
    }

    pub fn raw(self) -> *const c_void {
        self.0 as *const c_void
    }
}

/// Has the verifier take `address` for an untrusted pointer to the struct that has `field`. On a
/// kernel with no such call, the daemon makes it a plain copy.
fn cast(address: u64, field: Field) -> *mut c_void {
    let pointer;
    // SAFETY: the kernel replaces the call with a move, which touches no memory.
    unsafe {
        asm!(
            "call {cast}", cast = const FUNCTION_PLACEHOLDER + Function::Cast as u32,
            inout("r1") address => _, inout("r2") constant(field, Meaning::Struct) => _,
            lateout("r0") pointer, lateout("r3") _, lateout("r4") _, lateout("r5") _,
            options(nostack),
        );
    }
    pointer
}
