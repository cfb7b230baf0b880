// Package quota counts the files and bytes that each user uploads per day, and enforces
// limits on them.
//
// # What a service needs
//
// At start-up, open a store with [NewRedisStore], or with the leveldbstore or memstore
// package. [New] makes a [Client] of it, and takes each user's limits, which are written
// with [MaxFiles] and [MaxBytes]. Then call [Client.Check], which fails if other processes
// count in another zone or in another way.
//
// To enforce the limits, call [Client.Reserve] before an upload. Afterwards call
// [Reservation.Commit], or [Reservation.Release] if nothing was stored. Package quotahttp
// does this for an HTTP handler. If the upload ends in another process, as with a presigned
// URL, reserve with [Client.ReserveAs], and find the reservation again with [Client.Resume].
//
// To record what has happened whatever the limits, such as a delete, call [Client.Add].
// [Client.Apply] does the same for events with ids, each of which counts once.
//
// To read, [Client.Get] and [Client.Range] give a user's days, [Client.Total] all that the
// user stores, and [Client.Remaining] the room under each limit.
//
// # Errors
//
// A refusal is a [*LimitError], which matches [ErrOverLimit]. A write that fails has counted
// nothing, unless its error is [ErrOutcomeUnknown].
//
// # What it can pass over
//
// [Switch], with its modes, status and reports, is for a move from one store to another.
// [Expirer] writes other keys of yours with an expiry. [SplitEvent] is for callers that sum
// events before they apply them.
//
// Only the author of a store or a wrapper must know [Store] and [As], and the types in a
// store's methods: [Key], [Write], [Window], [Hold], [Standing], [Counter], [Correction] and
// [SeenID]. The same goes for the optional abilities [HoldStore], [TotalStore], [ShareStore],
// [ProgressStore] and [IDFinder], with their own types. Package storetest checks them all.
package quota
