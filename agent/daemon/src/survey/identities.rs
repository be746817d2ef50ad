//! Serde for lists of [`Identity`], which is plain data shared with the kernel.

use rbac_common::Identity;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

type Words = [u64; size_of::<Identity>() / 8];

pub fn serialize<S: Serializer>(files: &[Identity], out: S) -> Result<S::Ok, S::Error> {
    bytemuck::cast_slice::<_, Words>(files).serialize(out)
}

pub fn deserialize<'a, D: Deserializer<'a>>(input: D) -> Result<Vec<Identity>, D::Error> {
    Ok(Vec::<Words>::deserialize(input)?.into_iter().map(bytemuck::cast).collect())
}
