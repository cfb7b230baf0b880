package ingest

import (
	"slices"

	"github.com/quota/quota/internal/input/table"
)

// A parsed is a record of JSON, as [table.ParseObject] leaves it.
type parsed struct {
	record
	members table.Object
	err     error
}

// A parsedPage is records in a row, and the error that follows them.
type parsedPage struct {
	records []parsed
	members table.Object // of them all
	end     error
}

// prefetch passes each record of r to use, and parses those that follow on another
// goroutine meanwhile. It returns the first error, which is io.EOF at the end.
func prefetch(r *table.Reader, source string, use func(*parsed) error) error {
	const pages = 4
	empty, filled := make(chan *parsedPage, pages), make(chan *parsedPage, pages)
	for range pages {
		empty <- new(parsedPage)
	}
	go func() {
		defer close(filled)
		for page := range empty {
			end := page.fill(r, source)
			if filled <- page; end != nil {
				return
			}
		}
	}()
	defer func() {
		close(empty)
		for range filled { // r is in use until it closes
		}
	}()
	for {
		page := <-filled
		for i := range page.records {
			if err := use(&page.records[i]); err != nil {
				return err
			}
		}
		if page.end != nil {
			return page.end
		}
		empty <- page
	}
}

func (page *parsedPage) fill(r *table.Reader, source string) error {
	const pageRecords, pageBytes = 512, 128 << 10
	clear(page.records) // They would keep old text alive.
	clear(page.members)
	page.records, page.members = page.records[:0], page.members[:0]
	var members table.Object
	for size := 0; len(page.records) < pageRecords && size < pageBytes; {
		var text string
		if text, page.end = r.NextJSON(); page.end != nil {
			break
		}
		p := parsed{record: record{source, r.Line(), text}}
		if members, p.err = table.ParseObject(text, members); members != nil {
			page.members = append(slices.Grow(page.members, 1), members...) // An empty object is not nil.
			p.members = slices.Clip(page.members[len(page.members)-len(members):])
		}
		page.records, size = append(page.records, p), size+len(text)
	}
	return page.end
}
