package table

// evidence is what the rows of one input have shown so far. Objects with different
// names have a Mapper each, and those share it.
type evidence struct {
	histories map[string]*history // by column
	days      midnights
}

func (e *evidence) historyOf(column string) *history {
	if e.histories == nil || len(e.histories) == MaxColumns { // A queue can bring new names for ever.
		e.histories = map[string]*history{}
	}
	if e.histories[column] == nil {
		e.histories[column] = &history{harmless: map[string]bool{}}
	}
	return e.histories[column]
}
