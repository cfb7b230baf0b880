package keyspace

// heapArity makes the heap shallow, since each level costs a cache miss.
const heapArity = 8

// A timer is a key's place in its shard's heap of deadlines. The heap finds
// every key that is due without looking at one that is not.
type timer struct {
	deadline int64
	position int // in the shard's table
}

// setDeadline changes when the key at position expires. Its timer comes and goes
// with its expiry.
func (s *shard) setDeadline(position int, deadline int64) {
	r := s.recordAt(position)
	switch old := r.deadline; {
	case old == deadline:
		return
	case old == never:
		s.timers.push(timer{})
		s.settle(s.timers.len-1, timer{deadline, position})
	case deadline == never:
		if last := s.timers.pop(); r.timer < s.timers.len {
			s.settle(r.timer, last)
		}
	default:
		s.settle(r.timer, timer{deadline, position})
	}
	r.deadline = deadline
	if s.timers.len == 0 {
		s.soonest.Store(never)
	} else {
		s.soonest.Store(s.timers.at(0).deadline)
	}
}

// settle fills the hole at index i of the heap, and puts t where it belongs.
func (s *shard) settle(i int, t timer) {
	for i > 0 {
		parent := (i - 1) / heapArity
		if s.timers.at(parent).deadline <= t.deadline {
			break
		}
		s.place(i, *s.timers.at(parent))
		i = parent
	}
	for {
		next, soonest := i, t
		first := heapArity*i + 1
		for child := first; child < min(first+heapArity, s.timers.len); child++ {
			if c := *s.timers.at(child); c.deadline < soonest.deadline {
				next, soonest = child, c
			}
		}
		s.place(i, soonest)
		if next == i {
			return
		}
		i = next
	}
}

func (s *shard) place(i int, t timer) {
	*s.timers.at(i) = t
	s.recordAt(t.position).timer = i
}
