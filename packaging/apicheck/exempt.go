package main

import (
	"go/types"
	"maps"
	"reflect"
	"slices"
	"strings"
)

// exemptions holds the exported names that cannot be used without an internal type,
// as "path.Name" and "path.Type.Member". Those are:
//
//   - a function, variable, constant, field or method whose type mentions an internal
//     type or a locked one;
//   - a locked type, with all its members. A type is locked if its definition mentions
//     such types. A struct is freed again if another module can get a value of it: from
//     a name that is not exempt, or by decoding JSON into its tagged fields.
type exemptions map[string]bool

// covers reports whether a message of apidiff is about an exempt name. It starts with
// the name, as in "F: removed", "(*T).M: removed" or "U.M, method set of *T: removed".
func (e exemptions) covers(p *types.Package, message string) bool {
	subject, _, _ := strings.Cut(message, ": ")
	subject, owner, promoted := strings.Cut(strings.NewReplacer("(", "", ")", "", "*", "").Replace(subject), ", method set of ")
	if promoted {
		subject = owner + subject[strings.LastIndex(subject, "."):]
	}
	typeName, _, _ := strings.Cut(subject, ".")
	return isInternal(subject) || e[p.Path()+"."+subject] || e[p.Path()+"."+typeName]
}

func exemptNames(public []*types.Package) exemptions {
	var exported []types.Object
	for _, p := range public {
		for _, name := range p.Scope().Names() {
			if object := p.Scope().Lookup(name); object.Exported() {
				exported = append(exported, object)
			}
		}
	}
	locked := lockedTypes(exported)
	exempt := exemptions{}
	for _, object := range exported {
		name := object.Pkg().Path() + "." + object.Name()
		exempt[name] = locked.within(object.Type())
		for _, member := range members(object) {
			exempt[name+"."+member.Name()] = locked.within(member.Type())
		}
	}
	return exempt
}

// typeSet is a set of declared types.
type typeSet map[*types.TypeName]bool

// within reports whether t mentions an internal type or one of the set.
func (s typeSet) within(t types.Type) bool {
	for name := range mentioned(t) {
		if s[name] || name.Pkg() != nil && isInternal(name.Pkg().Path()) {
			return true
		}
	}
	return false
}

// lockedTypes starts from every type that could be locked, and frees those that a
// usable name hands out, until no more are.
func lockedTypes(exported []types.Object) typeSet {
	freed := typeSet{}
	for {
		locked := candidates(exported, freed)
		before := len(freed)
		for _, object := range exported {
			if name, isType := object.(*types.TypeName); isType && locked[name] && !implementable(name.Type()) {
				continue
			}
			for _, source := range append(members(object), object) {
				maps.Copy(freed, handedOut(source, locked))
			}
		}
		if len(freed) == before {
			return locked
		}
	}
}

// candidates returns the types that are built on internal ones, but for those freed.
func candidates(exported []types.Object, freed typeSet) typeSet {
	found := typeSet{}
	for grown := true; grown; {
		grown = false
		for _, object := range exported {
			name, isType := object.(*types.TypeName)
			if isType && !name.IsAlias() && !found[name] && !freed[name] && found.within(name.Type().Underlying()) && !hasJSONTags(name.Type()) {
				found[name], grown = true, true
			}
		}
	}
	return found
}

// implementable reports whether t is an interface that mentions no internal type.
func implementable(t types.Type) bool {
	return types.IsInterface(t) && !typeSet{}.within(t.Underlying())
}

func hasJSONTags(t types.Type) bool {
	structure, isStruct := t.Underlying().(*types.Struct)
	for i := 0; isStruct && i < structure.NumFields(); i++ {
		if reflect.StructTag(structure.Tag(i)).Get("json") != "" {
			return true
		}
	}
	return false
}

// handedOut returns the structs of which another module gets a value from source: as a
// result, as a variable or field, or as an argument of a method that the module implements.
func handedOut(source types.Object, locked typeSet) typeSet {
	given := source.Type()
	if function, isFunc := source.(*types.Func); isFunc {
		signature := function.Signature()
		if receiver := signature.Recv(); receiver == nil || !types.IsInterface(receiver.Type()) {
			if given = signature.Results(); locked.within(signature.Params()) {
				given = nil
			}
		}
	}
	names := mentioned(given)
	maps.DeleteFunc(names, func(name *types.TypeName, _ bool) bool {
		_, isStruct := name.Type().Underlying().(*types.Struct)
		return !isStruct
	})
	return names
}

// members returns the exported fields and methods of a type, promoted methods included.
func members(object types.Object) (all []types.Object) {
	if _, isType := object.(*types.TypeName); !isType {
		return nil
	}
	t := object.Type()
	if structure, isStruct := t.Underlying().(*types.Struct); isStruct {
		for field := range structure.Fields() {
			all = append(all, field)
		}
	}
	if !types.IsInterface(t) {
		t = types.NewPointer(t)
	}
	for method := range types.NewMethodSet(t).Methods() {
		all = append(all, method.Obj())
	}
	return slices.DeleteFunc(all, func(member types.Object) bool { return !member.Exported() })
}

// mentioned returns the declared types that one must write to spell t. An exported
// alias stands for itself, since it lets any module spell what it refers to.
func mentioned(t types.Type) typeSet {
	names := typeSet{}
	var visit func(types.Type)
	visit = func(t types.Type) {
		switch t := t.(type) {
		case *types.Named:
			names[t.Obj()] = true
			for argument := range t.TypeArgs().Types() {
				visit(argument)
			}
		case *types.Alias:
			if names[t.Obj()] = true; !t.Obj().Exported() {
				visit(t.Rhs())
			}
		case *types.Map:
			visit(t.Key())
			visit(t.Elem())
		case interface{ Elem() types.Type }: // a pointer, slice, array or channel
			visit(t.Elem())
		case *types.Signature:
			visit(t.Params())
			visit(t.Results())
		case *types.Tuple:
			for variable := range t.Variables() {
				visit(variable.Type())
			}
		case *types.Struct:
			for field := range t.Fields() {
				visit(field.Type())
			}
		case *types.Interface:
			for method := range t.Methods() {
				visit(method.Type())
			}
		}
	}
	visit(t)
	return names
}
