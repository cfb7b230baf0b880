// Package quota counts the files and bytes that each user uploads per day, and
// enforces limits on them.
//
// A [Client] works on a [Store]: [RedisStore], a store from the leveldbstore
// or memstore packages, or a [Switch] between two of them. [Client.Add] and
// [Client.Apply] record what happened and ignore limits; [Client.Reserve]
// enforces them.
//
// A failed write has counted nothing, unless its error is [ErrOutcomeUnknown].
package quota
