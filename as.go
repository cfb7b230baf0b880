package quota

// As returns the outermost store that is a T, looking through every wrapper that
// has a method Unwrap() Store. It is how to ask a [Store] for an ability that not
// all have, such as [IDFinder], [ShareStore] or being a *[Switch]:
//
//	if both, ok := quota.As[*quota.Switch](client.Store()); ok {
//		log.Println(both.Mode())
//	}
//
// A Switch wraps two stores, so As does not look inside it.
func As[T any](store Store) (T, bool) {
	for {
		if found, ok := store.(T); ok && !lacks[T](store) {
			return found, true
		}
		wrapper, ok := store.(interface{ Unwrap() Store })
		if !ok {
			var none T
			return none, false
		}
		store = wrapper.Unwrap()
	}
}

// lacks reports whether store has the methods of a T without the ability. That is
// so of a Switch, which finds ids only if both of its stores do.
func lacks[T any](store Store) bool {
	_, wantsFinder := any((*T)(nil)).(*IDFinder)
	both, isSwitch := store.(interface{ findsIDs() bool })
	return wantsFinder && isSwitch && !both.findsIDs()
}
