# bash completion for pgha
_pgha() {
	local -A offers=(
		# @COMMANDS@
	)
	local command=pgha current=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]} word
	for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
		[[ -z ${offers["$command $word"]-} ]] || command+=" $word"
	done
	COMPREPLY=()
	# With no reply, bash offers file names.
	[[ $previous == --config || $previous == --stop || $command == *apply && $current != -* ]] && return
	for word in ${offers[$command]}; do
		[[ $word != "$current"* || $word == -* && $current != -* ]] || COMPREPLY+=("$word")
	done
}
complete -o default -F _pgha pgha
